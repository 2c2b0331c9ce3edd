"""Adaptive Gauss-Legendre quadrature over the real line, for a batch of integrands at once."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["ORDER", "Panels", "refine"]

ORDER = 12  # Nodes in a panel.
TOLERANCE = 1e-7  # On the interpolating polynomials; the integrals are far more accurate.
MAX_ROUNDS = 16
SPLITS = 6  # Panels that are quartered in each round.


class Panels:
    """A composite rule for each of E integrals.

    Arguments:
        edges: The ends of P panels, `(E, P + 1)`, sorted.

    Attributes:
        nodes, weights: Of shape `(E, P, ORDER)`.
    """

    def __init__(self, edges: Tensor) -> None:
        nodes, weights, self._to_legendre, self._to_primitive = (t.to(edges) for t in _legendre())
        self.edges = edges
        self._half_widths = edges.diff().unsqueeze(-1) / 2
        self.nodes = edges[:, :-1, None] + self._half_widths * (nodes + 1)
        self.weights = self._half_widths * weights

    def errors(self, values: Tensor) -> Tensor:
        """How far `(E, P, ORDER, m)` values are from being resolved in each panel, `(E, P)`."""
        return ((self._to_legendre[-2:] @ values).abs().sum(-2) * self._half_widths).amax(-1)

    def primitive(self, values: Tensor, rows: Tensor, points: Tensor) -> Tensor:
        """The integrals from -∞ to `points`, of integrands that integrate to zero.

        Arguments:
            values: The integrands at the nodes, `(E, P, ORDER, m)`.
            rows: Which of the E integrals each of N columns of points belongs to, `(N,)`.
            points: The upper limits, `(N, S)`. The result has shape `(N, S, m)`.
        """
        totals = (self.weights.unsqueeze(-1) * values).sum(-2)
        # Each side is summed from its own tail, where the terms are small.
        from_left, from_right = totals.cumsum(1) - totals, -totals.flip(1).cumsum(1).flip(1)
        starts = torch.where(self.edges[:, :-1, None] < 0, from_left, from_right)
        polynomials = (self._to_primitive @ values) * self._half_widths.unsqueeze(-1)

        panel = torch.searchsorted(self.edges[rows], points.contiguous()) - 1
        index = rows.unsqueeze(-1), panel.clamp(0, totals.shape[1] - 1)
        local = (points - self.edges[index]).unsqueeze(-1) / self._half_widths[index] - 1
        result = torch.zeros_like(local)
        for coefficient in reversed(polynomials.unbind(-2)):
            result = result * local + coefficient[index]
        return starts[index] + result


def refine(edges: Tensor, integrands: Callable[[Panels], Tensor]) -> Panels:
    """The last panels passed to `integrands`, which gives `(E, P, ORDER, m)` values on them.

    Panels are split until those values, whose integrals should be of order one, are resolved.
    """
    quarters = torch.arange(1, 4).to(edges) / 4
    for _ in range(MAX_ROUNDS):
        panels = Panels(edges)
        errors = panels.errors(integrands(panels))
        if errors.amax() < TOLERANCE:
            break
        worst = errors.topk(SPLITS).indices
        starts, widths = edges.gather(1, worst), edges.diff().gather(1, worst)
        cuts = starts.unsqueeze(-1) + widths.unsqueeze(-1) * quarters
        edges = torch.cat([edges, cuts.flatten(1)], 1).sort().values
    return panels


@functools.cache
def _legendre() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Nodes and weights on [-1, 1], and two maps from values at the nodes.

    The first gives Legendre coefficients, and the second the coefficients of 1, t, t², ... in the
    integral from -1 to t.
    """
    with torch.inference_mode(False):
        degrees = torch.arange(ORDER, dtype=torch.float64, device="cpu")
        beside = degrees[1:] / (4 * degrees[1:] ** 2 - 1).sqrt()
        nodes, vectors = torch.linalg.eigh(beside.diag(1) + beside.diag(-1))  # Golub and Welsch
        monomials = torch.linalg.inv(nodes.unsqueeze(-1) ** degrees) / (degrees + 1).unsqueeze(-1)
        constant = (-1) ** degrees @ monomials
        return nodes, 2 * vectors[0] ** 2, vectors * vectors[0], torch.vstack([constant, monomials])
