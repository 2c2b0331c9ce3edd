"""Today's estimators for discrete units, in plain torch.

Each returns an estimate of E[log q - log p] for each batch entry, whose backward pass is its
gradient. With `exact_kl` the entropy is taken in closed form, which under a uniform prior is the
exact KL divergence; otherwise log q at the draw is part of the cost. The weighted ones estimate
minus the importance-weighted bound instead.
"""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from vae_models import BernoulliUnits, LogDensity, Units, distribution


def with_gradient(value: Tensor, handle: Tensor, gradient: Tensor) -> Tensor:
    """`value`, whose backward pass also sends `gradient` to `handle`."""
    push = (handle * gradient).flatten(value.dim()).sum(-1)
    return value + (push - push.detach())


def centred(values: Tensor) -> Tensor:
    """The weights of the sample covariance: each value less the mean of the others, over S."""
    return (values - values.mean(0)) / (len(values) - 1)


def per_unit(values: Tensor, units: Units) -> Tensor:
    """One value for each batch entry, made to broadcast against the units."""
    return values.reshape(values.shape + (1,) * len(units.event_dims))


@dataclass
class Peer:
    """What they all have: a number of draws, and a way to treat log q."""

    draws: int
    exact_kl: bool = False

    def costs(
        self, units: Units, logits: Tensor, log_p: LogDensity, z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The loss, and the cost of each draw as a constant."""
        if self.exact_kl:
            cost = -log_p(z)
            return cost.mean(0) - units.entropy(logits), cost.detach()
        cost = units.log_prob(logits.detach(), z) - log_p(z)
        return cost.mean(0), cost.detach()


@dataclass
class GumbelSoftmax(Peer):
    """Relaxed draws (Jang et al., Maddison et al.), or with `hard` their nearest discrete value."""

    temperature: float = 0.5
    hard: bool = False

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        z = units.relaxed(logits, self.draws, self.temperature)
        if self.hard:
            z = z + (units.nearest(z.detach()) - z.detach())
        return self.costs(units, logits, log_p, z)[0]


class WeightedGumbelSoftmax(GumbelSoftmax):
    """The importance-weighted bound at relaxed draws, with its whole derivative."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        z = units.relaxed(logits, self.draws, self.temperature)
        return math.log(self.draws) - (log_p(z) - units.log_prob(logits, z)).logsumexp(0)


class VIMCO(Peer):
    """The score function of the importance-weighted bound (Mnih and Rezende).

    A draw's baseline is the bound with its weight replaced by the others' geometric mean.
    """

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        mean = units.mean(logits.detach())
        z = units.draw(mean, self.draws)
        log_w = log_p(z) - units.log_prob(logits, z)
        total, fixed = log_w.logsumexp(0), log_w.detach().movedim(0, -1)
        others = (fixed.sum(-1, keepdim=True) - fixed) / (self.draws - 1)
        table = fixed[..., None, :].expand(*fixed.shape, -1).diagonal_scatter(others, 0, -2, -1)
        signal = table.logsumexp(-1).movedim(-1, 0) - total.detach()
        gradient = (per_unit(signal, units) * (z - mean)).sum(0)
        return with_gradient(math.log(self.draws) - total, logits, gradient)


class StraightThrough(Peer):
    """Discrete draws, differentiated as if they were their means (Bengio et al.)."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        mean = units.mean(logits)
        z = units.draw(mean.detach(), self.draws) + (mean - mean.detach())
        return self.costs(units, logits, log_p, z)[0]


class RLOO(Peer):
    """The score function, with the other draws as each one's baseline (Kool et al.)."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        z = units.draw(units.mean(logits.detach()), self.draws)
        loss, cost = self.costs(units, logits, log_p, z)
        return with_gradient(loss, logits, (per_unit(centred(cost), units) * z).sum(0))


class OrdinaryRLOO(Peer):
    """The same, as it is usually written."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        q = distribution(units, logits)
        z = q.sample((self.draws,))
        log_q = q.log_prob(z)
        cost = log_q.detach() - log_p(z)
        push = (centred(cost.detach()) * log_q).sum(0)
        return cost.mean(0) + (push - push.detach())


class DisARM(Peer):
    """Antithetic pairs (Dong et al.). A categorical unit is a binary tree of Bernoulli choices."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        pairs, nodes = self.draws // 2, logits
        if not isinstance(units, BernoulliUnits):
            left, right = tree(logits.shape[-1])
            mass = units.mean(logits) + 1e-20
            nodes = (mass @ right).log() - (mass @ left).log()
        mean, noise = nodes.detach().sigmoid(), torch.rand(pairs, *nodes.shape)
        z = bits = torch.cat([noise, 1 - noise]).lt_(mean)
        gradient = (bits[:pairs] - bits[pairs:]) * torch.maximum(mean, 1 - mean)
        if not isinstance(units, BernoulliUnits):
            z = (bits @ left.T + (1 - bits) @ right.T).eq_(0)  # The leaf with no wrong turn.
            # A node on only one path of the pair gets its score, with the other cost as baseline.
            visited = z @ (left + right)
            score = visited * (bits - mean)
            both = visited[:pairs] * visited[pairs:]
            gradient = (score[:pairs] - score[pairs:]).lerp(gradient, both)
        loss, cost = self.costs(units, logits, log_p, z)
        difference = per_unit((cost[:pairs] - cost[pairs:]) / self.draws, units)
        return with_gradient(loss, nodes, (difference * gradient).sum(0))


@cache
def tree(leaves: int) -> tuple[Tensor, Tensor]:
    """Which leaves of a full binary tree lie to the left of each node, and which to the right."""
    sides = torch.zeros(2, leaves, leaves - 1)
    for leaf in range(leaves):
        node = leaves + leaf
        while node > 1:
            node, side = divmod(node, 2)
            sides[side, leaf, node - 1] = 1
    return sides[0], sides[1]


class DoubleCV(Peer):
    """RLOO less α times the tangent of the cost at the other draws (Titsias and Shi).

    The tangents come from the one backward pass, and α from a regression over earlier steps.
    """

    moments = (0.0, 1e-20)

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        mean = units.mean(logits.detach())
        z, link = units.draw(mean, self.draws), logits.expand(self.draws, *logits.shape)
        loss, cost = self.costs(units, logits, log_p, z + (link - link.detach()))
        score = z - mean
        plain = (per_unit(centred(cost), units) * score).sum(0)

        def control(slopes: Tensor) -> Tensor:
            total = slopes.sum(0)  # Each slope has the weight 1 / S of its draw in the loss.
            others = (total - slopes) * (self.draws / (self.draws - 1))
            tangents = (others * score).sum(units.event_dims, keepdim=True)
            noise = (centred(tangents) * score).sum(0) - units.covariance_times(mean, total)
            (product, square), flat = self.moments, noise.flatten()
            self.moments = (
                0.99 * product + (flat @ plain.flatten()).item() * self.weight,
                0.99 * square + (flat @ flat).item(),
            )
            return (noise * (-product / square / self.draws)).expand_as(slopes)

        link.register_hook(control)
        loss.register_hook(lambda weight: setattr(self, "weight", weight.mean().item()))
        return with_gradient(loss, logits, plain)
