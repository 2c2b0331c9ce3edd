r"""A map from standard normal noise to scales θ and effects x, with its Jacobian and its transpose.

A Cholesky factor writes N(m, H⁻¹) as a regression of each effect on those eliminated after it:

.. math:: x_i = c_i(θ) \cdot (1, x_{\text{later}}) + d_i(θ) ε_i.

The coefficients are known at knots along each scale, and are added up over the scales:

.. math:: \log d_i = \sum_j ρ_{ij}(θ_j), \; c_i = a_i(θ_{j(i)}) + d_i \sum_{j ≠ j(i)} b_{ij}(θ_j).

Here j(i) is the scale that changes d_i most. What the others do is in units of d_i, so it vanishes
with d_i in the neck of a funnel. All this is of effects in centred form, and the model's own follow
by one more factor. Along each axis the map is Laplace's approximation.
Anywhere, it is a bijection with a triangular Jacobian.

A draw would cost the square of a large corner. So only its last coordinates, the *head*, get the
above. The rest of it, the *block*, is regressed on the head, and keeps the regressions
within itself that it has at the central knot.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import add_at, take
from .interpolation import spline_weights
from .marginals import Marginals

__all__ = ["Tables", "Transport", "squashed"]


class Tables(NamedTuple):
    """All that defines the map, with x in the order of elimination and less its ``origin``.

    The first of the K basis functions is one, and the others are the knots' weights.
    """

    quantiles: Tensor  # (d, levels): of the scales' marginals
    middle: Tensor  # (d,): the scales at the central knot
    mixing: Tensor  # (d, d): takes θ - middle to the splines' arguments
    starts: Tensor  # with the next: the splines, and then those in the squashed arguments
    pieces: Tensor
    knots: Tensor  # (K - 1,): where the basis functions are among the splines' flattened weights
    origin: Tensor  # (n,)
    position: Tensor  # (n,): of each effect in the order of elimination
    log_scales: Tensor  # (K, n): ρ
    log_units: Tensor  # (K, n), or (K, 0) if all are centred: of x, for a centred effect of one
    dense: Tensor  # (K, 1 + head, 2, n - head): a and b, of the constant and of the head
    links: Tensor  # (K, 2, entries): a and b, for the levels' entries
    rows: Tensor  # (entries,)
    columns: Tensor  # (entries,)
    ends: Tensor  # (levels,): where each level's entries end
    head: Tensor  # (K, 2, head, head): a and b, with the constant's on the diagonal
    correlation: Tensor  # (block, block): triangular, with a unit diagonal
    across: Tensor  # (r, n), with the next: x += (x acrossᵀ) along, for what H has left out
    along: Tensor
    log_volume: Tensor  # (): the log determinant of that


class Transport:
    """The map for some tables. It computes in their dtype."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.marginals = Marginals(tables.quantiles)
        self.scales, self.effects = len(tables.middle), len(tables.origin)
        self._rest = tables.dense.size(3)
        self._block = slice(self._rest - len(tables.correlation), self._rest)
        ends = tables.ends.tolist()
        self._levels = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self._order = tables.position.argsort()
        self._axes = tables.knots // max(tables.pieces.size(3), 1)

    def forward(
        self, u: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]]:
        """θ, x and the log Jacobian, for ``(S, d)`` and ``(S, n)``.

        The last result takes gradients of log p to θ and x, and gives those of log p plus the log
        Jacobian to the arguments.
        """
        t, rest, count = self.tables, self._rest, len(u)
        theta, log_slope, bend = self.marginals(u)
        log_basis, basis, slopes = self._basis(theta)
        log_scales = log_basis @ t.log_scales
        d = log_scales.exp()
        noise = noise * d

        # The head, by one triangular solve for each draw. That reads no diagonal.
        head_a, head_b = _combined(basis, t.head).unbind(1)
        matrix = head_a.addcmul(head_b, d[:, rest:, None])
        own = matrix.diagonal(0, 1, 2) + noise[:, rest:]
        head = _solve(-matrix, own, upper=True)
        given = torch.cat([basis[:, :1], head], 1)
        features = (basis[:, :, None] * given[:, None]).flatten(1)
        mean, relative = _combined(features, t.dense.flatten(0, 1)).unbind(1)
        mean = mean + self._correlated(noise[:, :rest], t.correlation.mT)
        x = torch.cat([mean.addcmul(d[:, :rest], relative), head], 1)
        link_a, link_b = _combined(basis, t.links).unbind(1)
        link_scales = take(d, t.rows)
        links, parents = link_a.addcmul(link_b, link_scales), []
        # Autograd would keep the x that a gather has read, and that is about to change.
        pick = (lambda x, places: x[:, places]) if torch.is_grad_enabled() else take
        for level in reversed(self._levels):
            parents.append(pick(x, t.columns[level]))
            add_at(x, t.rows[level], links[:, level] * parents[-1])
        x = x.addmm(x @ t.across.mT, t.along) if len(t.along) else x
        x, log_units = x + t.origin, log_basis @ t.log_units
        if log_units.numel():
            x = x * (units := log_units.exp())

        def transpose(to_theta: Tensor, to_x: Tensor) -> tuple[Tensor, Tensor]:
            pull, to_logs = take(to_x, self._order), torch.zeros_like(basis)
            if log_units.numel():
                to_logs, pull = (pull * x).add_(1) @ t.log_units.mT, pull * units
            pull = pull.addmm(pull @ t.along.mT, t.across) if len(t.along) else pull
            to_links = links.new_empty(count, 2, links.size(1))
            for level, values in zip(self._levels, reversed(parents), strict=True):
                children = take(pull, t.rows[level])
                add_at(pull, t.columns[level], links[:, level] * children)
                torch.mul(children, values, out=to_links[:, 0, level])
            torch.mul(to_links[:, 0], link_scales, out=to_links[:, 1])
            to_dense = torch.stack([pull[:, :rest], pull[:, :rest] * d[:, :rest]], 1)
            to_features = to_dense.flatten(1) @ t.dense.flatten(0, 1).flatten(1).mT
            to_features = to_features.view(count, basis.size(1), given.size(1))
            to_head = pull[:, rest:] + (to_features[:, :, 1:] * basis[:, :, None]).sum(1)
            pull[:, rest:] = _solve(-matrix.mT, to_head, upper=False)
            to_noise = self._correlated(pull, t.correlation)
            to_matrix = (pull[:, rest:, None] * head[:, None]).triu_(1)
            to_matrix.diagonal(0, 1, 2).copy_(pull[:, rest:])
            to_matrix = torch.stack([to_matrix, to_matrix * d[:, rest:, None]], 1)
            to_log = (to_noise * noise).add_(1)
            to_log[:, :rest].addcmul_(to_dense[:, 1], relative)
            to_log[:, rest:] += (to_matrix[:, 1] * head_b).sum(2)
            add_at(to_log, t.rows, to_links[:, 1] * link_b)
            to_basis = (to_features * given[:, None]).sum(2)
            to_basis.addmm_(to_links.flatten(1), t.links.flatten(1).mT)
            to_basis.addmm_(to_matrix.flatten(1), t.head.flatten(1).mT)
            to_both = torch.stack([to_logs.addmm_(to_log, t.log_scales.mT), to_basis], 1)
            to_knots = (to_both[..., 1:] * slopes).sum(1)
            to_away = torch.zeros_like(to_theta).index_add_(1, self._axes, to_knots)
            to_theta = to_theta.addmm(to_away, t.mixing.mT)
            return bend.addcmul(to_theta, log_slope.exp()), to_noise * d

        log_jacobian = log_slope.sum(1) + log_scales.sum(1, dtype=torch.float64) + t.log_volume
        log_jacobian = log_jacobian + log_units.sum(1, dtype=torch.float64)
        return theta, take(x, t.position), log_jacobian, transpose

    def log_scales(self, u: Tensor) -> Tensor:
        """The log sd of each of the model's own effects, given the later ones."""
        t, basis = self.tables, self._basis(self.marginals(u)[0])[0]
        return basis @ (t.log_scales + t.log_units if t.log_units.numel() else t.log_scales)

    def _basis(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``(S, K)`` for logarithms and for coefficients, and ``(S, 2, K - 1)`` derivatives."""
        t = self.tables
        bounded = squashed(away := (theta - t.middle) @ t.mixing)
        weights, slopes = spline_weights(t.starts, t.pieces, torch.cat([away, bounded], 1))
        chain = torch.cat([torch.ones_like(away), (1 - bounded**2) / 4], 1)
        weights, slopes = (
            x.reshape(len(x), 2, x[0].numel() // 2).index_select(2, t.knots)
            for x in (weights, slopes * chain[..., None])
        )
        weights = torch.nn.functional.pad(weights, (1, 0), value=1.0)
        return weights[:, 0], weights[:, 1], slopes

    def _correlated(self, noise: Tensor, matrix: Tensor) -> Tensor:
        if not len(matrix):
            return noise
        return noise.slice_scatter(noise[:, self._block] @ matrix, 1, self._block.start, self._rest)


def squashed(away: Tensor) -> Tensor:
    """A bounded form of log σ - log σ₀. A coefficient is smooth in it, and level at both ends."""
    return (away / 4).tanh()


def _combined(weights: Tensor, table: Tensor) -> Tensor:
    return (weights @ table.flatten(1)).view(len(weights), *table.shape[1:])


def _solve(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
    found = torch.linalg.solve_triangular(matrix, right[..., None], upper=upper, unitriangular=True)
    return found[..., 0]
