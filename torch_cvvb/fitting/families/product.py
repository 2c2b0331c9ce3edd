"""A Gaussian over some sites, times an exponential family for each of the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Tensors
from .approximation import Iterative, State
from .gaussian import GaussianFactor
from .layout import Layout
from .mean_field import Factors
from .sample_average import SampleAverage
from .whitening import Part, Whitening

__all__ = ["Product"]

# Steps converge slowly if q's blocks leave out strong interactions. So sample-average L-BFGS is
# tried every so many steps, and stays on if it gains several times what a natural step predicts,
# and more than noise could.
_STIFFNESS_PERIOD, _STIFF_RATIO, _NOISE = 16, 4, 1e-3  # the last in nats for each coordinate
_FEWEST_DRAWS, _MOST_DRAWS = 32, 512  # to learn the model's parameters when q has no Gaussian part


class Product(Iterative):
    """Either part may be missing. A step updates the factors first, and then the Gaussian.

    The layout is ``complete`` if it is known to leave out no interaction between its coordinates.
    """

    def __init__(
        self,
        target: Density,
        layout: Layout | None,
        factors: Sequence[str] = (),
        complete: bool = False,
    ) -> None:
        self.gaussian = None if layout is None else GaussianFactor(target, layout)
        self.factors = Factors(target, factors)
        super().__init__(target, (layout.size if layout else 0) + self.factors.size)
        self._complete = complete
        self._own = len(self.gaussian.q.tensors()) if self.gaussian else 0
        self._sample_average = SampleAverage(
            target, self.gaussian if target.differentiable else None
        )
        self.jumps = any(site.discrete for site in target.sites.values())
        self._stiff, self._refinements = False, 0
        if layout and layout.dense < self.size:
            self.watched = layout.dense * (layout.dense + 1)
        self._partial = bool(layout and layout.batches and target.differentiable) and not complete

    def for_target(self, target: Density) -> "Product":
        """One of the same shape, at its start, for another density of the same sites."""
        layout = self.gaussian.layout if self.gaussian else None
        return Product(target, layout, list(self.factors.factors), self._complete)

    def tensors(self) -> State:
        return (self.gaussian.q.tensors() if self.gaussian else []) + self.factors.tensors()

    def set_tensors(self, tensors: Sequence[Tensor]) -> None:
        if self.gaussian:
            self.gaussian.load(tensors[: self._own])
        self.factors.set_tensors(tensors[self._own :])

    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        draws, log_q = self.gaussian.sample(count) if self.gaussian else ({}, 0.0)
        draws |= self.factors.draw(count)
        return draws, torch.as_tensor(log_q + self.factors.log_prob(draws))

    def search(self) -> float:
        elbos = [self.factors.step(self.sample, 1.0)] if self.factors.size else []
        elbos += [self.gaussian.search(self.factors.draw)] if self.gaussian else []
        self._optimize_jointly(
            1.0, check=bool(self.gaussian and self.gaussian.fell_short), lasting=False
        )
        return float(elbos[0])

    def refine(self, rate: float) -> float:
        elbos = [self.factors.step(self.sample, rate)] if self.factors.size else []
        elbos += [self.gaussian.refine(self.factors.draw, rate)] if self.gaussian else []
        self._optimize_jointly(rate, check=self._refinements % _STIFFNESS_PERIOD == 0)
        self._refinements += 1
        return float(elbos[0])

    def whitening(self) -> Whitening:
        parts = [Part(self.gaussian.layout, self.gaussian.q)] if self.gaussian else []
        return Whitening(self.target, parts + self.factors.parts())

    def sample_broadly(self, count: int) -> tuple[Tensors, Tensor, Tensor]:
        """r draws some labels uniformly or, if there are none, widens the Gaussian's tails."""
        if self.gaussian and not self.factors.labels:
            draws, log_q, log_ratio = self.gaussian.sample_broadly(count)
            draws |= self.factors.draw(2 * count)
            return draws, log_q + self.factors.log_prob(draws), log_ratio
        draws, log_gaussian = self.gaussian.sample(2 * count) if self.gaussian else ({}, 0.0)
        own = self.factors.draw(count)
        with self.factors.flattened():
            draws |= {n: torch.cat([own[n], x]) for n, x in self.factors.draw(count).items()}
            log_r = self.factors.log_prob(draws)
        log_q = torch.as_tensor(self.factors.log_prob(draws))
        return draws, log_gaussian + log_q, log_r - log_q

    def jump(self, draws: Tensors) -> tuple[Tensors, Tensor]:
        return self.factors.jump(draws)

    def _optimize_jointly(self, rate: float, check: bool, lasting: bool = True) -> None:
        """Learns the model's parameters by L-BFGS, and the mean too if its steps are slow."""
        gaussian = self._sample_average.gaussian
        check = check and self._partial
        if not (self.target.leaves or self._stiff or check):
            return
        if gaussian is None:
            count = max(_FEWEST_DRAWS, min(self.target.affordable(), _MOST_DRAWS))
            gain = self._sample_average(self.sample(count)[0], None, rate)
        else:
            noise, draws = gaussian.fixed_draws(self.factors.draw)
            gain = self._sample_average(draws, noise, rate)
            self._stiff |= (
                lasting and check and gain.total > _STIFF_RATIO * gain.promised + _NOISE * self.size
            )
        self.parameter_gain = gain.total

    def top_rate(self) -> float:
        return self.gaussian.top_rate() if self.gaussian else 1.0

    def displacement(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
        own = self._own
        pairs = zip(self.factors.factors.values(), before[own:], after[own:], strict=False)
        parts = [factor.displacement(old, new) for factor, old, new in pairs]
        if self.gaussian:
            parts.insert(0, self.gaussian.displacement(before[:own], after[:own]))
        return torch.cat(parts)

    def diverged(self) -> bool:
        return super().diverged() or any(f.diverged() for f in self.factors.factors.values())

    def unresolved_site(self) -> str | None:
        return self.gaussian.unresolved_site() if self.gaussian else None

    def shrink(self, factor: float) -> None:
        if self.gaussian:
            self.gaussian.q = self.gaussian.q.scaled(factor)
        for part in self.factors.factors.values():
            part.shrink(factor)
