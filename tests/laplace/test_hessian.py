"""Sparse Hessians and their factors against dense matrices, however the density is written."""

import pytest
import torch
from torch.nn import functional

from torch_cvvb.laplace.cholesky import Cholesky
from torch_cvvb.laplace.hessian import Derivatives
from torch_cvvb.laplace.roles import Roles
from torch_cvvb.laplace.trace import Trace

GENERATOR = torch.Generator().manual_seed(0)
ROWS = 400
A, B = (torch.randint(size, (ROWS,), generator=GENERATOR) for size in (90, 40))
X, Y = torch.randn(ROWS, 3, generator=GENERATOR), torch.rand(ROWS, generator=GENERATOR).round()
WIDE = torch.randn(ROWS, 20, generator=GENERATOR) / 5
GRID = torch.arange(144).view(12, 12)
EDGES = torch.stack(
    [
        torch.cat([GRID[1:].flatten(), GRID[:, 1:].flatten()]),
        torch.cat([GRID[:-1].flatten(), GRID[:, :-1].flatten()]),
    ]
)


def normal(x, log_scale=0.0):
    return -((x * torch.as_tensor(-log_scale).exp()).square() / 2 + log_scale).sum()


def rows(predictor):
    return (Y.to(predictor) * predictor - functional.softplus(predictor)).sum()


def crossed(s, beta, a, b):
    return normal(beta) + normal(a, s) + normal(b) + rows(X.to(a) @ beta + a[A] + b[B])


def nested(s, mean, top, a):
    return (
        normal(top - mean) + normal(a - top[torch.arange(90) // 3], s) + rows(a[A]) + normal(mean)
    )


def non_centred(s, beta, z):
    return normal(beta) + normal(z) + rows(WIDE.to(z) @ beta + s.exp() * z[A])


def slopes(s, z):
    root = torch.stack([s.exp(), 0 * s, s, 1 + 0 * s]).view(2, 2)
    white = torch.linalg.solve_triangular(root, z.mT, upper=False)
    return normal(white) + rows((z[B] * X[:, :2].to(z)).sum(-1))


def series(s, h):
    return normal(h.diff(n=2), s) - (h + (-h).exp()).mean() * len(h)


def lattice(s, h):
    steps = h[EDGES[0]] - h[EDGES[1]]
    return -s.exp() * steps.dot(steps) - h.exp().sum()


def dummies(s, a):
    return normal(a, s) + rows(functional.one_hot(A, 90).to(a) @ a)


def classes(s, a):
    return normal(a, s) + a[B].log_softmax(-1).gather(1, A[:, None] % 3).sum()


def in_place(s, a, b):
    predictor = torch.zeros(ROWS, dtype=a.dtype)
    predictor[:300] = a[A[:300]]
    predictor += b[B]
    return normal(a, s) + normal(b) + rows(predictor)


def ordinal(s, cuts, a):
    above = (a[A, None] - cuts - torch.arange(3.0)).sigmoid()
    chances = torch.zeros(ROWS, 4, dtype=a.dtype)
    chances[:, 0], chances[:, -1] = 1 - above[:, 0], above[:, -1]
    chances[:, 1:-1] = above[:, :-1] - above[:, 1:]
    return normal(a, s) + normal(cuts) + chances.gather(1, B[:, None] % 4).log().sum()


def segment_sums(s, a):
    return normal(a, s) - torch.zeros(9).to(a).index_add(0, torch.arange(90) % 9, a).exp().sum()


# The shapes of the effects, and the most evaluations of the terms and of the gradient.
DENSITIES = {
    crossed: ([(3,), (90,), (40,)], 7, 3),
    nested: ([(), (30,), (90,)], 7, 1),
    non_centred: ([(20,), (90,)], 3, 20),
    slopes: ([(40, 2)], 7, 0),
    series: ([(200,)], 31, 0),
    lattice: ([(144,)], 31, 0),
    dummies: ([(90,)], 3, 0),
    classes: ([(40, 3)], 13, 0),
    in_place: ([(90,), (40,)], 7, 0),
    ordinal: ([(), (90,)], 3, 1),
    segment_sums: ([(90,)], 1, 90),
}


def derivatives_of(density, shapes):
    trace = Trace(density, [torch.zeros(()), *map(torch.zeros, shapes)])
    return Derivatives(trace, Roles(trace.tape, 1), compile=False)


def dense_precision(density, shapes, scale, effects):
    def flat(x):
        parts = x.split([torch.Size(shape).numel() for shape in shapes])
        return density(scale[0], *(part.view(s) for part, s in zip(parts, shapes, strict=True)))

    return -torch.autograd.functional.hessian(flat, effects, vectorize=True)


def factors(derivatives, scales, effects):
    ones = torch.ones_like(effects)
    found = derivatives.gradient(scales, effects)
    stored = derivatives.precision(scales, effects, *found, 0.3 * ones, ones)
    return Cholesky.of(derivatives.plan, stored)


@pytest.mark.parametrize("density", DENSITIES, ids=lambda density: density.__name__)
def test_a_float32_density_gets_its_exact_factor_from_few_passes(density):
    shapes, most_terms, hubs = DENSITIES[density]
    derivatives = derivatives_of(density, shapes)
    plan = derivatives.plan
    assert derivatives.roles.scales == [0] and not derivatives.omitted_rank
    assert len(derivatives._stencil) <= most_terms and len(derivatives._hubs) == hubs
    scales = torch.tensor([[-0.5], [0.3]]).double()
    effects = 0.3 * torch.randn(2, plan.size).double()
    factor, right = factors(derivatives, scales, effects), torch.randn(2, plan.size).double()
    for i in range(2):
        dense = dense_precision(density, shapes, scales[i], effects[i])
        assert factor.log_det()[i] == pytest.approx(dense.logdet().item(), abs=1e-3)
        solved = factor.solve(plan, right)[i]
        torch.testing.assert_close(solved, dense.inverse() @ right[i], rtol=0, atol=1e-4)
        root = Cholesky(*(x[i : i + 1] for x in factor)).unwhiten(
            plan, torch.eye(plan.size).double()
        )
        torch.testing.assert_close(root.mT @ root, dense.inverse(), rtol=0, atol=1e-4)


def test_the_factor_of_a_series_and_of_nested_plates_is_linear_in_their_size():
    def three_levels(s, top, middle, leaves):
        below = normal(leaves - middle.repeat_interleave(10), s)
        return below + normal(middle - top.repeat_interleave(10)) + normal(top) + normal(leaves - 1)

    for density, shapes in [(series, [(20_000,)]), (three_levels, [(200,), (2000,), (20_000,)])]:
        plan = derivatives_of(density, shapes).plan
        assert plan.stored < 10 * plan.size and len(plan.levels) < 40


def test_a_long_sum_stays_out_of_the_pattern():
    def constrained(s, h):
        return lattice(s, h) + normal(h.sum(), -2.0)

    derivatives = derivatives_of(constrained, [(144,)])
    assert derivatives.omitted_rank == 2 and not len(derivatives._hubs)


def test_a_dense_hessian_comes_from_earlier_ones_only_if_it_is_in_their_span(monkeypatch):
    design = torch.randn(300, 200).double() / 10

    def gaussian(s, beta):
        return normal(beta) + normal(design @ beta.double() - 1, s)

    def poisson(s, beta):
        return normal(beta, s) - (design @ beta.double()).exp().sum()

    for density, expected in [(gaussian, 2), (poisson, 4)]:
        derivatives, calls = derivatives_of(density, [(200,)]), []
        whole = derivatives._by_differences
        monkeypatch.setattr(
            derivatives, "_by_differences", lambda *x, c=calls, f=whole: c.append(1) or f(*x)
        )
        scales, effects = torch.randn(4, 1).double(), 0.3 * torch.randn(4, 200).double()
        found = factors(derivatives, scales, effects).log_det()[-1]
        dense = dense_precision(density, [(200,)], scales[-1], effects[-1])
        assert len(calls) == expected and found == pytest.approx(dense.logdet().item(), abs=1e-3)


def test_the_roles_of_the_inputs():
    def roles(density, *shapes):
        return Roles(Trace(density, list(map(torch.zeros, shapes))).tape, 8)

    def autoregression(phi, s, h):
        return normal(h[1:] - phi * h[:-1], s) + rows(h)

    def items(s, a, ability):
        return normal(a, s) + normal(ability) + rows(a[B].exp() * ability[A])

    def wave(frequency, z):
        return normal(z) + rows((frequency * X[:, 0]).sin() * z[A])

    found = roles(nested, (), (), (30,), (90,))
    assert (found.scales, found.non_centred, found.bilinear, found.kernels) == ([0], [], 0, 0)
    assert len(roles(non_centred, (), (20,), (90,)).non_centred) == 1
    found = roles(autoregression, (), (), (ROWS,))
    assert (found.scales, found.non_centred) == ([0, 1], [])
    assert roles(items, (), (40,), (90,)).bilinear and roles(wave, (), (90,)).kernels
