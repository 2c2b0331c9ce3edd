"""Posterior moments that owe nothing to torch_cvvb: by quadrature, and by Gibbs sampling."""

from collections.abc import Callable, Mapping, Sequence

import pyro
import torch
from posteriordb import Reference
from torch import Tensor
from torch.distributions import biject_to

POINTS = {1: 4001, 2: 81, 3: 41, 4: 21}  # on each axis, by the number of axes
DEPTH = 25.0  # nats below the top, past which a grid need not reach
ZOOMS = 3


def quadrature(
    model: Callable[[], object],
    box: Mapping[str, tuple[float, float]],
    gaussian: Sequence[str] = (),
) -> Reference:
    """Moments from a grid that closes in on the mass, with the density from Pyro's own trace.

    Arguments:
        model: The model.
        box: For each scalar site, a range in unconstrained space that holds all the mass.
        gaussian: The other sites, which must be jointly normal given those.
    """
    nodes = pyro.poutine.trace(model).get_trace().nodes
    maps = [biject_to(nodes[name]["fn"].support) for name in box]
    shapes = [nodes[name]["value"].shape for name in gaussian]
    sizes = [shape.numel() for shape in shapes]

    def log_joint(inner: Tensor, outer: Tensor) -> Tensor:
        values = {name: t(u) for name, t, u in zip(box, maps, outer, strict=True)}
        jacobian = sum(t.log_abs_det_jacobian(u, t(u)) for t, u in zip(maps, outer, strict=True))
        parts = inner.split(sizes) if sizes else ()
        values |= {n: x.view(s) for n, x, s in zip(gaussian, parts, shapes, strict=True)}
        trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
        sites = [s for s in trace.nodes.values() if s["type"] == "sample" and s["is_observed"]]
        return jacobian + sum(site["fn"].log_prob(site["value"]).sum() for site in sites)

    def integrate(outer: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log marginal density, and the normal sites' means and variances."""
        zero = torch.zeros(sum(sizes))
        if not sizes:
            return log_joint(zero, outer), zero, zero
        slope, value = torch.func.grad_and_value(log_joint)(zero, outer)
        precision = -torch.func.jacrev(torch.func.grad(log_joint))(zero, outer)
        covariance = torch.linalg.inv_ex(precision).inverse
        mean = covariance @ slope
        return value + (slope @ mean - precision.logdet()) / 2, mean, covariance.diagonal()

    low, high = torch.tensor(list(box.values())).T
    for zoom in range(ZOOMS):
        count = POINTS[len(box)] // (1 if zoom == ZOOMS - 1 or not sizes else 4)
        axes = [torch.linspace(a, b, count) for a, b in zip(low, high, strict=True)]
        grid = torch.cartesian_prod(*axes).view(-1, len(box))
        with pyro.validation_enabled(False):
            values, means, variances = torch.vmap(integrate, chunk_size=64 if sizes else 4096)(grid)
        values = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        kept, cell = grid[values > values.max() - DEPTH], (high - low) / (count - 1)
        low, high = (kept.amin(0) - cell).maximum(low), (kept.amax(0) + cell).minimum(high)
    weights, held = values.softmax(0), values.isfinite()[:, None]
    outer = torch.stack([t(u) for t, u in zip(maps, grid.T, strict=True)], 1)
    table = torch.cat([outer, means.where(held, 0)], 1)
    within = torch.cat([0 * grid, variances.where(held, 0)], 1)
    mean = weights @ table
    sd = (weights @ (within + (table - mean) ** 2)).sqrt()
    widths = [1] * len(box) + sizes
    return dict(
        zip([*box, *gaussian], zip(mean.split(widths), sd.split(widths), strict=True), strict=True)
    )


def horseshoe_gibbs(X: Tensor, y: Tensor, global_scale: float) -> Reference:
    """A horseshoe regression with unit noise, as in Makalic and Schmidt (arXiv:1508.03884)."""
    chains, sweeps, width = 200, 1500, X.size(1)

    def inverse_gamma(shape: float, rate: Tensor) -> Tensor:
        return 1 / torch.distributions.Gamma(shape, rate).sample()

    local, overall, kept = torch.ones(chains, width), torch.ones(chains, 1), []
    for _ in range(sweeps):  # local and overall are squared scales
        root = torch.linalg.cholesky(X.T @ X + (1 / (local * overall)).diag_embed())
        noise = root @ torch.randn(chains, width, 1)
        beta = torch.cholesky_solve((X.T @ y)[:, None] + noise, root)[..., 0]
        local = inverse_gamma(1, 1 / inverse_gamma(1, 1 + 1 / local) + beta**2 / (2 * overall))
        rate = 1 / inverse_gamma(1, global_scale**-2 + 1 / overall)
        overall = inverse_gamma((width + 1) / 2, rate + (beta**2 / local).sum(1, True) / 2)
        kept.append(torch.cat([beta, overall.sqrt()], 1))
    sd, mean = torch.std_mean(torch.cat(kept[sweeps // 3 :]), 0)
    return {"beta": (mean[:-1], sd[:-1]), "tau": (mean[-1:], sd[-1:])}
