"""What a run of HMC, or of importance sampling, has shown of q and of its own draws."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...mcmc.diagnostics import Gap, Moments, largest_of
from ...program.model.sites import Tensors
from .diagnosis import Correction

__all__ = ["Measurement", "own_errors"]

# The usual diagnostics mean little for chains shorter than this, so those are joined end to end.
_LONG, _FEWEST_ROWS = 100, 4
_SURE = 3.3  # standard errors, the least that a bound allows for: one error in 1,000 is larger


@dataclass(frozen=True)
class Measurement:
    """Errors are ``(sites, 2)``: of the means, in sds, and of the log sds.

    Attributes:
        names: The sites, in the order of the errors' rows.
        logged: Those whose errors are of their logarithms.
        draws: What it kept, in the form that q draws. Of chains, the first of each comes first.
        of_q: The errors of q, if they have been measured.
        of_draws: Those of ``draws``.
        precision: A bound on all of those.
        effective: The ESS of ``draws``, at the slowest site.
        chains: How many there were. None run in importance sampling.
        convergence: For each latent site, the chains' least ESS and largest R-hat.
        drift: How far the moments may still move, going by how far they have.
        kurtosis: The largest of any column, in the chains' draws.
        trajectories: How many all the chains have taken since they stopped adapting.
        divergences: How many of those diverged.
        funnel: A scale with which other sites' conditional sds were found to change a lot.
    """

    names: list[str]
    logged: list[str]
    draws: Tensors
    of_q: Gap | None
    of_draws: Gap
    precision: float
    effective: float
    chains: int = 0
    convergence: dict[str, tuple[float, float]] = field(default_factory=dict)
    drift: float = 0.0
    kurtosis: float = 0.0
    trajectories: int = 0
    divergences: int = 0
    funnel: str | None = None

    @property
    def worst_of_q(self) -> float:
        """q's largest error, or zero if that is not known."""
        return 0.0 if self.of_q is None else float(self.of_q.errors.max())

    def shuffled(self) -> Correction:
        """The draws in random order."""
        first = next(iter(self.draws.values()))
        order = torch.randperm(len(first), device=first.device)
        places = order.argsort().view(-1, self.chains).mT if self.chains else None
        while places is not None and len(places) > _FEWEST_ROWS and places.size(1) < _LONG:
            places = places.reshape(len(places) // 2, -1)
        return Correction({n: x[order] for n, x in self.draws.items()}, self.effective, places)


def own_errors(
    moments: Moments, sizes: list[int], drift: Tensor | float, freedom: int
) -> tuple[Gap, float]:
    """The errors to expect of the worst entry of each site, and a bound on those of all sites.

    Each MCSE is an estimate with that many degrees of freedom, so the largest of many is too large.
    """
    parts = moments.noise.nan_to_num(torch.inf).split(sizes, 1)
    multiplicity = moments.noise.new_tensor([[max(largest_of(size), 1)] for size in sizes])
    usual = torch.stack([x.square().mean(1).sqrt() for x in parts])
    largest = (
        torch.stack([x.amax(1) for x in parts]) / (1 + multiplicity / (2 * freedom) ** 0.5) ** 2
    )
    noise = usual.maximum(largest)
    bound = max(float(usual.max()) * largest_of(2 * sum(sizes)), float(noise.max()) * _SURE)
    return Gap((multiplicity * usual).maximum(largest) + drift, noise), bound
