"""Weights that interpolate a function of the scales from its values along each axis."""

from collections.abc import Sequence

import torch
from torch import Tensor

__all__ = ["spline_pieces", "spline_weights"]


def spline_pieces(knots: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Cubic Hermite splines, with the slope of a parabola at each knot, that end in straight lines.

    They are local, so a large value at one knot disturbs no distant interval.

    Arguments:
        knots: For each axis, at least three increasing places.

    Returns:
        The start of each piece ``(d, K + 1)``, padded with infinity, and ``(d, K + 1, 4, K)``: the
        weight of each knot's value in each of a piece's four coefficients.
    """
    most = max(map(len, knots), default=0)
    like = knots[0] if knots else torch.zeros(0)
    starts = like.new_full((len(knots), most + 1), torch.inf)
    pieces = like.new_zeros(len(knots), most + 1, 4, most)
    for axis, x in enumerate(knots):
        count, gaps = len(x), x.diff()[:, None]
        values = torch.eye(count).to(x)
        secants = values.diff(dim=0) / gaps
        inner = (secants[:-1] * gaps[1:] + secants[1:] * gaps[:-1]) / (gaps[1:] + gaps[:-1])
        slopes = torch.cat([2 * secants[:1] - inner[:1], inner, 2 * secants[-1:] - inner[-1:]])
        own = pieces[axis, : count + 1, :, :count]
        starts[axis, : count + 1] = torch.cat([x[:1], x])
        own[:, 0], own[:, 1] = torch.cat([values[:1], values]), torch.cat([slopes[:1], slopes])
        own[1:-1, 2] = (3 * secants - 2 * slopes[:-1] - slopes[1:]) / gaps
        own[1:-1, 3] = (slopes[:-1] + slopes[1:] - 2 * secants) / gaps**2
    return starts, pieces


def spline_weights(starts: Tensor, pieces: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """``(S, d, K)``: each knot's weight at ``x``, of shape ``(S, d)``, and its derivative.

    Example:
        >>> knots = torch.tensor([-1.0, 0.0, 2.0])
        >>> weights, slopes = spline_weights(*spline_pieces([knots]), torch.tensor([[1.5]]))
        >>> round((weights @ knots**2).item(), 4), round((slopes @ knots**2).item(), 4)
        (2.25, 3.0)
    """
    axes, piece = torch.arange(len(starts), device=x.device), (x[..., None] >= starts[:, 1:]).sum(2)
    t = (x - starts[axes, piece])[..., None]
    constant, linear, square, cube = pieces[axes, piece].unbind(2)
    cubic = cube * t
    inner = square + cubic
    secant = linear.addcmul(inner, t)
    return constant.addcmul(secant, t), secant.addcmul(inner + cubic, t)
