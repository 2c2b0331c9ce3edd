"""Turns the Laplace approximations along each axis into the tables of a transport map."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import add_at, take
from .conditional import Conditional
from .hessian import Derivatives
from .interpolation import spline_pieces
from .marginals import LEVELS
from .trace import UnsuitableError
from .transport import Tables, squashed

__all__ = ["tabulate"]

# The head has up to so many coordinates, and the rest so many slopes on them, beyond the border's.
# Either then costs a draw about as much as a few calls from Python do.
_HEAD, _SLOPES = 32, 20_000
_MOST_NUMBERS = 150_000_000  # in the tables: 1.2 GB
_TINY = 1e-20  # in float32, products of less would be subnormal numbers, which are very slow
# Of differences of the gradient: the points, the step, and the relative size of their error.
_PROBES, _SHORT_STEP, _EXACT = 2, 1e-3, 1e-10
_POWER_STEPS = 4  # for directions whose precision H misses by a large factor, so that few will do
_MISSED = 2.0  # the least such factor that is put right


class _Rows(NamedTuple):
    """The regressions of the effects on later ones, at a batch of knots. See ``transport``."""

    log_scales: Tensor  # (B, n)
    log_units: Tensor  # (B, n), or (B, 0)
    dense: Tensor  # (B, 1 + head, n - head)
    links: Tensor  # (B, entries)
    head: Tensor  # (B, head, head)


def tabulate(
    derivatives: Derivatives, centre: Conditional, knots: Iterable[tuple[Tensor, Conditional]]
) -> Tables:
    """The map through a centre and through batches of knots, each with the axis that it is on.

    Its marginals are yet to be set: it takes u to the central knot plus u.
    """
    plan, size = derivatives.plan, centre.scales.size(1)
    head = max(plan.border if plan.sparse else 0, min(plan.corner, _HEAD, _SLOPES // plan.size))
    origin, rest = take(centre.effects, plan.order), plan.size - head
    base = _regressions(derivatives, centre, origin, head)
    found, numbers = [], 0
    for axes, batch in knots:
        numbers += 2 * len(axes) * sum(x.numel() for x in base)
        if numbers > _MOST_NUMBERS:
            raise UnsuitableError("its dependence on the scales would not fit in memory")
        places = (batch.scales - centre.scales).gather(1, axes[:, None])[:, 0]
        found.append((axes, places, *_regressions(derivatives, batch, origin, head)))
    axes, places, *parts = map(torch.cat, zip(*found, strict=True))
    rows = _Rows(*parts)

    # Each effect's own scale is the one along which its sd changes most.
    change = rows.log_scales - base.log_scales
    mixing = _mixing(derivatives, centre)
    counted = change.abs() * mixing.diagonal()[axes, None]
    own = axes[:, None] == axes[counted.argmax(0)] if len(axes) else change > 0
    weights = torch.stack([own.to(change), (~own) * (-rows.log_scales).exp()], 1)

    def table(at_centre: Tensor, at_knots: Tensor, weights: Tensor, dim: int) -> Tensor:
        first = torch.stack([at_centre, torch.zeros_like(at_centre)], dim)
        whole = torch.cat([first, (at_knots - at_centre).unsqueeze(dim) * weights])
        return whole.masked_fill_(whole.abs() < _TINY, 0)

    lines = [torch.cat([places.new_zeros(1), places[axes == j]]).sort().values for j in range(size)]
    starts, pieces = (x.to(origin) for x in spline_pieces([*lines, *map(squashed, lines)]))
    columns = axes * pieces.size(3) + (places[:, None] > starts[axes, 1:]).sum(1)
    block = centre.factor.root[0, : rest - plan.sparse, : rest - plan.sparse]
    return Tables(
        centre.scales.mT + origin.new_tensor(LEVELS),
        centre.scales[0],
        mixing,
        starts,
        pieces,
        columns,
        origin[0],
        plan.position,
        torch.cat([base.log_scales, change]),
        torch.cat([base.log_units, rows.log_units - base.log_units]),
        table(base.dense, rows.dense, weights[:, None, :, :rest], 2),
        table(base.links, rows.links, weights[:, :, plan.rows], 1),
        plan.rows,
        plan.columns,
        plan.rows.new_tensor([level.entries.stop for level in plan.levels]),
        table(base.head, rows.head, weights[:, :, rest:, None], 1),
        torch.linalg.solve_triangular(block.mT, torch.eye(len(block)).to(block), upper=True)
        * block.diagonal(),
        *_omitted(derivatives, centre),
    )


def _regressions(derivatives: Derivatives, at: Conditional, origin: Tensor, head: int) -> _Rows:
    plan, factor = derivatives.plan, at.factor
    rest, block = plan.size - head, plan.corner - head
    mean = take(at.effects, plan.order) - origin
    slopes = mean.new_zeros(len(mean), head, rest)
    if plan.sparse:
        slopes[:, head - plan.border :, : plan.sparse] = -factor.border.mT
    slopes[:, :, plan.sparse :] = -torch.linalg.solve_triangular(
        factor.root[:, :block, :block], factor.root[:, block:, :block], upper=False, left=False
    )
    constant = mean[:, :rest] - (mean[:, None, rest:] @ slopes)[:, 0]
    add_at(constant, plan.rows, factor.links * take(mean, plan.columns))
    root = factor.root[:, block:, block:].mT
    matrix = (-root / root.diagonal(0, 1, 2)[..., None]).triu(1)
    own = mean[:, rest:] - (matrix @ mean[:, rest:, None])[..., 0]
    dense = torch.cat([constant[:, None], slopes], 1)
    log_units = take(
        at.units, plan.order if derivatives.roles.non_centred else plan.order[:0]
    ).log()
    return _Rows(factor.log_scales(), log_units, dense, -factor.links, matrix + own.diag_embed())


def _mixing(derivatives: Derivatives, centre: Conditional) -> Tensor:
    """The identity, except that a scale which acts only as others do is added to those.

    A global scale that multiplies local ones is such. Each effect then follows one sum of scales.
    """
    size, mixing = centre.scales.size(1), torch.eye(centre.scales.size(1)).to(centre.scales)
    if size < 3:
        return mixing
    noise = torch.randn(_PROBES, *centre.widths.shape, device=mixing.device)
    effects = ((centre.effects + centre.widths * noise) * centre.units).expand(-1, 2 * size, -1)
    scales = centre.scales + _SHORT_STEP * torch.cat([-mixing, mixing])
    _, slopes = derivatives.gradient(scales.repeat(_PROBES, 1), effects.flatten(0, 1))
    changes = slopes.view(_PROBES, 2, size, -1).diff(dim=1)[:, 0] * centre.widths * centre.units
    changes = changes.transpose(0, 1).flatten(1)
    gram, reach = changes @ changes.mT, (changes.abs() > _EXACT * changes.abs().max()).sum(1)
    rank = int(torch.linalg.matrix_rank(gram, rtol=_EXACT, hermitian=True))
    kept = torch.ones_like(reach, dtype=torch.bool)
    for axis in reach.argsort(descending=True)[: size - rank].tolist():
        kept[axis] = False
        shares = (
            torch.linalg.pinv(gram[kept][:, kept], rtol=_EXACT, hermitian=True) @ gram[kept, axis]
        )
        kept[axis] = shares @ gram[kept, axis] < (1 - _EXACT**0.5) * gram[axis, axis]
        if not kept[axis]:
            change = mixing[:, axis].clone()
            mixing[:, kept] += change[:, None] * shares
            mixing[:, axis] = 0
    return mixing


def _omitted(derivatives: Derivatives, centre: Conditional) -> tuple[Tensor, Tensor, Tensor]:
    """The linear map that takes N(0, H⁻¹) to the Gaussian of the whole Hessian, along long sums.

    The generalised eigenvectors of the two Hessians come from subspace iteration.
    """
    plan, rank, x = derivatives.plan, derivatives.omitted_rank, centre.effects
    if not rank:
        return x[:0], x[:0], x.new_zeros(())
    duals = torch.randn(rank, plan.size, dtype=x.dtype, device=x.device) / centre.widths
    for _ in range(_POWER_STEPS):
        vectors = centre.factor.solve(plan, duals)  # so duals = H vectors
        values, basis = torch.linalg.eigh(vectors @ duals.mT)
        basis = (basis / values.abs().sqrt())[:, values > 1e-12 * values.max()].mT
        vectors, last = basis @ vectors, basis @ duals
        moved = x + _SHORT_STEP * torch.cat([-vectors, vectors])
        _, slopes = derivatives.gradient(centre.scales.expand(len(moved), -1), moved * centre.units)
        behind, ahead = (slopes * centre.units).chunk(2)
        whole = (behind - ahead) / (2 * _SHORT_STEP)
        duals = whole - last
    ratios, basis = torch.linalg.eigh(vectors @ whole.mT)
    kept = (ratios > 0) & (ratios.abs().log().abs() > torch.tensor(_MISSED).log())
    basis, shrink = basis[:, kept].mT, ratios[kept].rsqrt()
    across, along = basis @ last, (shrink - 1)[:, None] * (basis @ vectors)
    # Moving any other effect by a fixed amount would push it out of the neck of its own funnel.
    across, along = (take(x * derivatives.in_long_sums, plan.order) for x in (across, along))
    return across, along, (torch.eye(len(along)).to(x) + along @ across.mT).slogdet()[1]
