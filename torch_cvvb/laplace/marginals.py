"""Marginals of any shape for the scales, each as an increasing function of a standard normal.

The logarithm of a scale that may be zero has an exponential tail below, and above it may have a
steep one, a long one or a shoulder. So the function is a monotone cubic spline through its
quantiles (Fritsch and Butland, 1984), which ends in straight lines.
"""

import torch
from torch import Tensor

__all__ = ["LEVELS", "Marginals", "quantiles_of"]

_SPACING = 0.7
LEVELS = [_SPACING * i for i in range(-5, 6)]  # the normal scores of the quantiles
_REFINEMENT = 32  # points between those at which a density is given, for its integral


def quantiles_of(grid: Tensor, log_density: Tensor) -> Tensor:
    """``(d, levels)``, for densities that are given at increasing points ``(d, G)``."""
    both = torch.stack([grid, log_density - log_density.amax(1, keepdim=True)], 1).clamp(min=-1e4)
    size = _REFINEMENT * grid.size(1)
    x, y = torch.nn.functional.interpolate(both, size, mode="linear", align_corners=True).unbind(1)
    mass = torch.cumulative_trapezoid(y.exp(), x)
    mass = torch.nn.functional.pad(mass / mass[:, -1:], (1, 0))
    wanted = torch.special.ndtr(grid.new_tensor(LEVELS)).repeat(len(grid), 1)
    above = torch.searchsorted(mass, wanted)
    low, high = mass.gather(1, above - 1), mass.gather(1, above)
    return x.gather(1, above - 1).lerp(x.gather(1, above), (wanted - low) / (high - low))


class Marginals:
    """The splines through ``(d, levels)`` quantiles.

    Example:
        >>> grid = torch.linspace(-12, 2, 100)[None]
        >>> log_half_normal = Marginals(quantiles_of(grid, grid - (2 * grid).exp() / 2))
        >>> round(log_half_normal(torch.tensor([[0.0]]))[0].exp().item(), 2)  # its median
        0.67
    """

    def __init__(self, quantiles: Tensor) -> None:
        secants = quantiles.diff() / _SPACING
        inner = 2 / (1 / secants[:, 1:] + 1 / secants[:, :-1])
        slopes = torch.cat([secants[:, :1], inner, secants[:, -1:]], 1)
        square = (3 * secants - 2 * slopes[:, :-1] - slopes[:, 1:]) / _SPACING
        cube = (slopes[:, :-1] + slopes[:, 1:] - 2 * secants) / _SPACING**2
        starts = quantiles.new_tensor(LEVELS).expand_as(quantiles)
        lines = [torch.cat([x[:, :1], x], 1) for x in (starts, quantiles, slopes)]
        curves = [torch.nn.functional.pad(x, (1, 1)) for x in (square, cube)]
        self._pieces = torch.stack(lines + curves, 2)
        self._axes = torch.arange(len(quantiles), device=quantiles.device)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For ``(S, d)``: θ, the log of its derivative, and the derivative of that."""
        piece = (u.detach().nan_to_num() - LEVELS[0]) / _SPACING + 1
        piece = piece.clamp(0, len(LEVELS)).long()
        start, constant, linear, square, cube = self._pieces[self._axes, piece].unbind(2)
        t = u - start
        inner = square + cube * t
        secant = linear + inner * t
        slope = secant + (inner + cube * t) * t
        return constant + secant * t, slope.log(), (2 * square + 6 * cube * t) / slope
