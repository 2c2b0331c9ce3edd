r"""A whitening for non-centred effects, ``scale * z``, of which the data say much.

The data fix the product, so z must shrink as its scale grows, along a narrow curved valley. Take
the effects group by group, each along the axes of its covariance given the earlier ones. If an axis
has mean :math:`m` and variance :math:`w \le 1` at q's scale, then at :math:`s` times that scale

.. math:: s z = k m + \sqrt{k w} \, u, \qquad k = 1 / (1 - w + w / s^2),

with u standard normal (Kleppe, arXiv:1806.02068). The other sites follow the products linearly.
"""

import torch
from torch import Tensor
from torch.distributions import Normal

from ...natgrad.gaussian import BlockGaussian
from ...natgrad.steps import solve
from ...program.model.sites import Site
from .bent import BentFrame
from .whitening import Part, Whitening

__all__ = ["recentred"]

_MOST_SCALES = 16  # each may have a group, and groups are taken in turn
_MOST_COORDINATES = 500  # the whitening takes a dense step, with twice as many draws
_INFORMED = 0.7  # the sd of z under which the data say more than its prior
_UNEXPLAINED = 0.01  # the share of a scale's gradient that rounding may leave
_LEAST_POWER = 0.1  # a variance has the power 1/2, and a scale that is absent has 0


def recentred(whitening: Whitening) -> Whitening | None:
    """Such a whitening, if this one is dense and the density has such products.

    A likelihood of ``scale * z`` has the same gradient to the log scale as to all the log z's
    together, which one pass at fixed scales shows.
    """
    (layout, q), sites = whitening.parts[0], whitening.target.sites
    if not layout.dense == whitening.size <= _MOST_COORDINATES:
        return None
    standard, fixed = (
        layout.pack([torch.full_like(sites[n].start, test(sites[n]))[None] for n in layout.names])[
            0
        ]
        > 0
        for test in (_is_standard, _may_be_scale)
    )
    if not (0 < fixed.sum() <= _MOST_SCALES and (q.stddev()[standard] < _INFORMED).any()):
        return None
    raw = Whitening(whitening.target, [Part(layout, _unit(q.loc))])
    order = torch.cat([fixed.nonzero(), (~fixed).nonzero()])[:, 0]
    scales, free = order.tensor_split([int(fixed.sum())])
    root = _lower_root(q.scale[order])
    given = BlockGaussian(q.loc[free], root[len(scales) :, len(scales) :], [], [])
    noise = given.design(4 * (len(free) // 2 + 4))
    x = q.loc.repeat(len(noise), 1).index_copy(1, free, given.transform(noise))
    values, gradient = raw.evaluate(x)
    if not values.isfinite().all():
        return None
    powers = x.new_zeros(len(scales), whitening.size)
    powers[:, standard] = _powers((x * (gradient + x))[:, standard], gradient[:, scales])
    if not (q.stddev()[powers.any(0)] < _INFORMED).any():
        return None
    given = given.step(given.regress(noise, gradient[:, free]), 1.0)
    head = BlockGaussian(q.loc[scales], root[: len(scales), : len(scales)], [], [])
    return _Recentred(raw, head, given, powers[:, free], order)


class _Recentred(BentFrame):
    """The head is the scales, and ``given`` is the Gaussian of the rest at the head's mean."""

    def __init__(
        self,
        raw: Whitening,
        head: BlockGaussian,
        given: BlockGaussian,
        powers: Tensor,
        order: Tensor,
    ) -> None:
        _, groups, counts = (powers != 0).unique(dim=1, return_inverse=True, return_counts=True)
        scaled = powers.any(0)
        rank = (counts * len(counts) + torch.arange(len(counts)).to(counts))[groups]
        rank, within = rank.where(scaled, rank.max() + 1).sort(stable=True)  # small groups first
        self._sizes = rank.unique_consecutive(return_counts=True)[1].tolist()
        self._order = torch.cat([order[: len(powers)], order[len(powers) :][within]])
        self._inverse, self._origin = self._order.argsort(), head.loc

        root, loc = _lower_root(given.scale[within]), given.loc[within]
        blocks = [x.split(self._sizes, 1)[i] for i, x in enumerate(root.split(self._sizes))]
        axes, spreads, _ = zip(*map(torch.linalg.svd, blocks), strict=True)
        self._axes, self._spreads = torch.block_diag(*axes), torch.cat(spreads)
        self._shares = self._spreads.square().clamp(max=1) * scaled[within]
        self._powers = torch.cat(
            [x.mean(1, keepdim=True).expand_as(x) for x in powers[:, within].split(self._sizes, 1)],
            1,
        )
        # Along the axes, the means given the earlier groups are offsets + products @ slopes.
        own = torch.linalg.solve_triangular(
            root, torch.block_diag(*blocks), upper=False, left=False
        )
        self._slopes = self._axes.mT @ (torch.eye(len(root)).to(root) - own).mT @ self._axes
        self._offsets = loc @ own.mT @ self._axes
        super().__init__(raw, head)
        # Scores are those of the tangent at the centre.
        steps = torch.cat([raw.parts[0].gaussian.loc[None], raw.parts[0].gaussian.scale])
        centre, tangent = self._to_plain(steps)[0].tensor_split([1])
        self.parts = [
            Part(raw.parts[0].layout, BlockGaussian(centre[0], (tangent - centre).mT, [], []))
        ]

    def bend(self, head: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        shrink, growth = self._factors(head)
        spread = growth.sqrt()
        own = (growth * self._offsets).addcmul(spread * self._spreads, rest)
        products = own
        for _ in self._sizes[1:]:  # each round settles one more group
            products = own.addcmul(growth, products @ self._slopes)
        flat = torch.cat([head, (products * shrink) @ self._axes.mT], 1)
        return flat[:, self._inverse], (spread * shrink).log().sum(1)

    def unbend(self, points: Tensor) -> tuple[Tensor, Tensor]:
        head, rest = points[:, self._order].tensor_split([len(self._origin)], 1)
        shrink, growth = self._factors(head)
        products = rest @ self._axes / shrink
        means = growth * (self._offsets + products @ self._slopes)
        return head, (products - means) / (growth.sqrt() * self._spreads)

    def _factors(self, head: Tensor) -> tuple[Tensor, Tensor]:
        """1 / s and k."""
        shrink = ((self._origin - head) @ self._powers).exp()
        return shrink, 1 / (1 - self._shares + self._shares * shrink.square())


def _powers(pulls: Tensor, gradient: Tensor) -> Tensor:
    """The power of each scale in each z's product, from ``(S, z)`` and ``(S, scales)``."""
    pulls, gradient = pulls - pulls.mean(0), gradient - gradient.mean(0)
    powers = solve(pulls.mT @ pulls, pulls.mT @ gradient)
    powers = powers * (powers.abs() > _LEAST_POWER)
    explained = (gradient - pulls @ powers).norm(dim=0) < _UNEXPLAINED * gradient.norm(dim=0)
    return powers.where(explained, 0.0).mT


def _is_standard(site: Site) -> bool:
    prior = site.prior
    return isinstance(prior, Normal) and bool(((prior.loc == 0) & (prior.scale == 1)).all())


def _may_be_scale(site: Site) -> bool:
    return hasattr(site.support, "lower_bound") and site.start.numel() <= _MOST_SCALES


def _unit(like: Tensor) -> BlockGaussian:
    return BlockGaussian.diagonal(torch.zeros_like(like), torch.ones_like(like), len(like), [])


def _lower_root(root: Tensor) -> Tensor:
    """The Cholesky factor of ``root rootᵀ``."""
    lower = torch.linalg.qr(root.mT).R.mT
    return lower * lower.diagonal().sign()
