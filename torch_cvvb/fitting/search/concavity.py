"""Tests in one pass whether the log density is concave, so that it can have no other mode."""

import torch
from torch import Tensor

from ..families.whitening import Whitening
from .starts import fresh_starts, perturbed_starts

__all__ = ["slopes_agree"]

_FEWEST, _MOST = 8, 32  # starts of each kind, by what one pass carries
_FAR = 4.0  # sds from the mode, within which a lack of concavity is no sign of another
# A tangent may lie below log p by this share of its own change, which allows heavy-tailed priors.
_SLACK = 0.15


def slopes_agree(whitening: Whitening) -> bool:
    """Whether log p is concave, as far as its tangents at many starts can tell.

    A concave function lies below each of its tangents. A second mode violates that, and so does a
    plateau on which one might lie. Even a linear regression is concave only in its coefficients and
    its scale separately, so the real and the constrained sites move from q's mean in turn, first
    all entries and then one at a time. Where both kinds move, the density need only be far below
    that at q's mean.
    """
    target = whitening.target
    count = min(max(target.affordable(0.1), _FEWEST), _MOST)
    centre = whitening.draws(
        torch.zeros(1, whitening.size, dtype=torch.float64, device=target.device)
    )
    fresh, groups = fresh_starts(target, count), []
    for real in (False, True):
        if own := {n: x for n, x in fresh.items() if (target.sites[n].transform is None) == real}:
            single = perturbed_starts({name: centre[name] for name in own}, own)
            moved = {name: torch.cat([centre[name], x, single[name]]) for name, x in own.items()}
            groups.append(
                {n: moved.get(n, x.expand(2 * count + 1, *x.shape[1:])) for n, x in centre.items()}
            )
    points = whitening.points(
        {n: torch.cat([x, *(g[n] for g in groups)]) for n, x in fresh.items()}
    )
    values, gradients = whitening.evaluate(points)
    far = whitening.standard_scores(points).abs().amax(1) > _FAR
    if 2 * far[:count].sum() < count:  # q is as wide as the starts, so they show nothing
        return False
    far &= values.isfinite()
    if (far & (values > values[count] - whitening.size - _FAR**2 / 2))[:count].any():
        return False
    parts = (x[count:].unflatten(0, (len(groups), -1)) for x in (points, values, gradients, far))
    return _under_tangents(*parts)


def _under_tangents(points: Tensor, values: Tensor, gradients: Tensor, far: Tensor) -> bool:
    """For ``(groups, n, ...)``: whether the tangent at each far point is above its whole group."""
    products = gradients @ points.mT
    rise = products - products.diagonal(0, 1, 2)[..., None]  # of the tangent at i, on going to j
    excess = values[:, None] - values[..., None] - rise
    rounding = 1e-4 * (values[:, None].abs() + values[..., None].abs())
    return not (far[..., None] & (excess > _SLACK * rise.abs() + rounding + 1)).any()
