"""Updates the sites that have an exponential family, each block against its own cost terms."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ...natgrad.gaussian import BlockGaussian
from ...program.model.density import Density, mostly_finite, require_finite, sum_to_dims
from ...program.model.sites import Tensors
from .exponential import Factor
from .layout import Layout
from .whitening import Part

__all__ = ["Factors"]

# Draws every site, and gives log q at each draw.
Sampler = Callable[[int], tuple[Tensors, Tensor]]

_MOST_WORK = 30_000_000  # for one site in one step, with the fewest draws
_NUMBERS_AT_ONCE = 20_000_000  # in the draws of one evaluation
# Draws of a step. Enumeration leaves only the other sites' noise, and a gradient leaves little.
_FEWEST_ENUMERATED, _FEWEST_SMOOTH, _FEWEST_PAIRS, _MOST_DRAWS = 4, 16, 32, 256
_PAIRS_EACH = 4  # for each natural parameter of a block, so that its regression is well conditioned
_VALUES_EFFORT = 4  # runs of the model that a step by values may cost, since it is the noisier
# The entries of a broad draw that are uniform, and their largest share. With more, its importance
# weight would be negligible.
_SCRAMBLED, _MOST_SCRAMBLED = 4, 0.7
_WHITENING_DRAWS = 64  # give scales to a tenth, which is all that the chains need


class Variation:
    """Varies one site's blocks while all else stays fixed, so that other noise cancels.

    Blocks in different entries of a plate that holds all the site's cost terms have separate costs,
    and vary at once. Blocks that share a cost vary in turn. If that would take too long, several
    vary together, and each one's regression then has the others' residuals as noise.
    """

    def __init__(self, factor: Factor, target: Density, terms: Sequence[str]) -> None:
        self.factor, self.terms = factor, terms
        site, shape = factor.site, factor.q.block_shape
        plates = target.structure.term_plates
        self.dims = [p.dim for p in site.plates if all(p in plates.get(t, ()) for t in terms)]
        own = [len(site.batch_shape) + dim for dim in self.dims]
        self.cost_shape = [size if i in own else 1 for i, size in enumerate(shape)]
        shared = [1 if i in own else size for i, size in enumerate(shape)]
        sharing, room = math.prod(shared), _MOST_WORK // target.draw_cost()
        count = 0 if factor.categories is None else len(factor.categories)
        self.enumerated = count > 0 and (
            sharing == 1 or count * sharing * _FEWEST_ENUMERATED <= room
        )
        self.turns = (
            sharing if self.enumerated else max(1, min(sharing, room // (2 * _FEWEST_PAIRS)))
        )
        self.rows = self.turns * (count if self.enumerated else 2)
        self.fewest = (
            _FEWEST_ENUMERATED
            if self.enumerated
            else max(_FEWEST_PAIRS, _PAIRS_EACH * factor.theta.size(-1))
        )
        turn = torch.arange(sharing, device=target.device).view(shared) % self.turns
        turns = torch.arange(self.turns, device=target.device).view(-1, 1, *[1] * len(shape))
        self.mask = turn == turns  # (turns, 1, *block_shape)

    def vary(self, draws: Tensors, count: int) -> tuple[Tensor, Tensors]:
        """The site's trial values ``(K, count, ...)``, and ``K · turns · count`` rows of draws."""
        factor, name = self.factor, self.factor.site.name
        base = draws[name][:count]
        if self.enumerated and factor.categories is not None:
            trials = factor.categories[:, None].expand(-1, *base.shape)
        else:
            trials = factor.sample(2 * count).view(2, *base.shape)
        mask = self.mask[(..., *[None] * len(factor.q.event_shape))]
        rows = {n: x[:count].expand(self.rows, count, *x.shape[1:]) for n, x in draws.items()}
        rows[name] = torch.where(mask, trials[:, None], base).flatten(0, 1)
        return trials, {n: x.flatten(0, 1) for n, x in rows.items()}

    def regress(self, trials: Tensor, terms: Tensors) -> Tensor:
        """The step, from the cost terms at the rows that `vary` made."""
        cost = torch.stack([sum_to_dims(terms[t], self.dims) for t in terms])
        cost = cost.sum(0).reshape(len(trials), self.turns, trials.size(1), *self.cost_shape)
        log_q = torch.where(self.mask, self.factor.log_prob(trials)[:, None], 0.0)
        residual = torch.where(self.mask, cost - log_q.sum_to_size(cost.shape), 0.0).sum(1)
        if self.enumerated:
            return self.factor.regress_categories(residual)
        return self.factor.regress_pairs(trials, residual)


class Factors:
    """Discrete sites, and continuous ones without a gradient, regress on values. The rest regress
    on the gradient, which at each block comes from its own cost terms alone."""

    def __init__(self, target: Density, names: Sequence[str]) -> None:
        self.target = target
        self.factors = {name: Factor(target.sites[name]) for name in names}
        self.size = sum(factor.size for factor in self.factors.values())
        self._labelled = [f for f in self.factors.values() if f.categories is not None]
        self.labels = sum(factor.q.block_shape.numel() for factor in self._labelled)
        self._smooth = [n for n in names if target.differentiable and not target.sites[n].discrete]
        self._variations: list[Variation] | None = None

    def tensors(self) -> list[Tensor]:
        """Each site's natural parameters."""
        return [factor.theta for factor in self.factors.values()]

    def set_tensors(self, tensors: Sequence[Tensor]) -> None:
        """The inverse of :meth:`tensors`."""
        for factor, theta in zip(self.factors.values(), tensors, strict=True):
            factor.move_to(theta)

    def draw(self, count: int) -> Tensors:
        """Independent draws."""
        return {name: factor.sample(count) for name, factor in self.factors.items()}

    def log_prob(self, draws: Tensors) -> Tensor | float:
        """``log q`` of these sites at each draw."""
        parts = (factor.log_prob(draws[name]) for name, factor in self.factors.items())
        return sum(part.reshape(len(part), -1).sum(1) for part in parts)

    @contextmanager
    def flattened(self) -> Iterator[None]:
        """For a while, each draw has a few Bernoulli or categorical entries set at random."""
        thetas = self.tensors()
        try:
            for factor in self._labelled:
                factor.flatten(min(_MOST_SCRAMBLED, _SCRAMBLED / self.labels))
            yield
        finally:
            self.set_tensors(thetas)

    def parts(self) -> list[Part]:
        """A diagonal Gaussian with the continuous sites' unconstrained moments, if any."""
        sites = {n: f.site for n, f in self.factors.items() if not f.site.discrete}
        if not sites:
            return []
        layout = Layout(sites, [], [([n], site.start.numel()) for n, site in sites.items()])
        draws = [self.factors[name].sample(_WHITENING_DRAWS) for name in sites]
        flat = layout.pack(
            [
                site.transform.inv(x) if site.direct and site.transform else x
                for site, x in zip(sites.values(), draws, strict=True)
            ]
        )
        scale, loc = torch.std_mean(flat.nan_to_num(0, 0, 0), 0)
        return [Part(layout, BlockGaussian.diagonal(loc, scale + 1e-12, 0, layout.batches))]

    def jump(self, draws: Tensors) -> tuple[Tensors, Tensor]:
        """See :meth:`Approximation.jump`. Each draw changes between one discrete entry and all."""
        discrete = [factor for factor in self.factors.values() if factor.site.discrete]
        entries = sum(factor.q.block_shape.numel() for factor in discrete)
        count = len(next(iter(draws.values())))
        share = entries ** -torch.rand(count, device=self.target.device, dtype=torch.float64)
        draws, log_ratio = dict(draws), torch.zeros_like(share)
        with self.flattened():
            for factor in discrete:
                name = factor.site.name
                draws[name], ratio = factor.propose(draws[name], share)
                log_ratio += ratio
        return draws, log_ratio

    def step(self, sample: Sampler, rate: float) -> Tensor:
        """Moves every site ``rate`` of the way to its regression. Returns the ELBO on the way."""
        if len(self._smooth) < len(self.factors):
            self._step_by_values(sample, rate)
        draws, log_q = sample(max(_FEWEST_SMOOTH, min(self.target.affordable(), _MOST_DRAWS)))
        if not self._smooth:
            values = self.target.log_density(draws)
            require_finite(draws, values)
            return (values - log_q).mean()
        values, gradients, _ = self.target.gradient(draws, self._smooth)
        sums = sum(g.reshape(len(g), -1).double().sum(1) for g in gradients)
        kept = mostly_finite(draws, values, sums)
        rows = slice(None) if kept is None else kept
        for name, gradient in zip(self._smooth, gradients, strict=True):
            factor = self.factors[name]
            factor.step(rate * factor.regress_gradient(draws[name][rows], gradient[rows]))
        values, log_q = values[rows], log_q[rows]
        return (values - log_q).mean()

    def _step_by_values(self, sample: Sampler, rate: float) -> None:
        if self._variations is None:
            parents = self.target.dependencies()
            self._variations = [
                Variation(
                    factor, self.target, [t for t in parents if name in parents[t] or t == name]
                )
                for name, factor in self.factors.items()
                if name not in self._smooth
            ]
        each = sum(variation.rows for variation in self._variations)
        spare = min(self.target.affordable(_VALUES_EFFORT) // each, _MOST_DRAWS)
        counts = {variation: max(variation.fewest, spare) for variation in self._variations}
        draws, _ = sample(max(counts.values()))
        steps = []
        for batch in self._batches(counts, sum(x[0].numel() for x in draws.values())):
            trials, parts = zip(*(v.vary(draws, counts[v]) for v in batch), strict=True)
            rows = {name: torch.cat([part[name] for part in parts]) for name in draws}
            terms = self.target.terms(rows)
            total = torch.stack([sum_to_dims(term, []) for term in terms.values()]).sum(0)
            end = 0
            for variation, trial in zip(batch, trials, strict=True):
                own = slice(end, end := end + variation.rows * counts[variation])
                # An impossible category is an answer. Anything else that is not finite is a fault.
                allowed = total[own].isneginf() & variation.enumerated
                require_finite(
                    {n: x[own] for n, x in rows.items()}, total[own].masked_fill(allowed, 0)
                )
                own_terms = {name: terms[name][own] for name in variation.terms if name in terms}
                steps.append((variation.factor, variation.regress(trial, own_terms)))
        for factor, change in steps:
            factor.step(rate * change)

    def _batches(self, counts: dict[Variation, int], width: int) -> Iterator[list[Variation]]:
        """As many sites in one evaluation of the model as memory allows."""
        batch: list[Variation] = []
        numbers = 0
        for variation, count in counts.items():
            if batch and numbers + variation.rows * count * width > _NUMBERS_AT_ONCE:
                yield batch
                batch, numbers = [], 0
            batch.append(variation)
            numbers += variation.rows * count * width
        yield batch
