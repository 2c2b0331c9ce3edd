"""Judges a fit by its importance weights."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ...program.density import finite_or_impossible
from ...program.sites import Tensors
from ..families.approximation import Approximation

__all__ = ["Diagnostics", "diagnose", "overlooked"]

_LEAST_R_SQUARED = 0.9
_MOST_PARETO_K = 0.7
# Below this variance of the log weights, q is so close that their tail's shape is only noise.
_CLOSE = 0.15
_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Diagnostics:
    """Estimates from the log weights ``log p - log q`` of draws from q.

    Attributes:
        elbo: Their mean.
        variance: Their variance, which is about twice the KL divergence to the posterior.
        r_squared: The share of the variance of ``log p`` that ``log q`` explains.
        pareto_k: The shape of a generalised Pareto distribution fitted to the largest weights.
        log_evidence: The log of the mean weight.
        num_samples: The number of draws.
        blurred: Whether ``log p`` is so large that rounding hides how it varies.
        culprit: What made a weight non-finite or a draw invalid, if anything did.
        missed: The share of the posterior found at discrete values that q rules out.
    """

    elbo: float
    variance: float
    r_squared: float
    pareto_k: float
    log_evidence: float
    num_samples: int
    culprit: str = ""
    blurred: bool = False
    missed: float = 0.0

    @classmethod
    def unknown(cls) -> "Diagnostics":
        """For a fit that was interrupted before it could be judged."""
        return cls(math.nan, math.nan, math.nan, math.nan, math.nan, 0)

    @property
    def close(self) -> bool:
        """Whether q is too close to the posterior for anything to be said against it."""
        return self.variance < _CLOSE

    @property
    def explains(self) -> bool:
        """Whether R² has no objection."""
        return self.r_squared >= _LEAST_R_SQUARED

    def objections(self) -> list[str]:
        """The reasons not to trust the fit."""
        if self.culprit:
            return [f"at some of its draws {self.culprit}"]
        if self.blurred:
            return ["the log density is too large for its dtype to show how well q fits"]
        if self.missed:
            return [f"about {self.missed:.0%} of the posterior lies at discrete values it misses"]
        if self.close or not self.num_samples:
            return []
        found = []
        if not self.explains:
            found.append(f"R² is {self.r_squared:.2f}, under {_LEAST_R_SQUARED}")
        if not self.pareto_k <= _MOST_PARETO_K:
            found.append(f"Pareto k is {self.pareto_k:.2f}, over {_MOST_PARETO_K}")
        return found


class Overlooked(NamedTuple):
    """The log evidence by broad draws, its standard error, and the draw of the largest weight."""

    log_evidence: float
    error: float
    draw: Tensors


def diagnose(q: Approximation) -> Diagnostics:
    """Weighs draws from q, then looks for what those cannot show."""
    result = _estimate(q)
    if result.objections():
        return result
    if invalid := q.target.invalid({name: x[0] for name, x in q.sample(1)[0].items()}):
        return replace(result, culprit=invalid)
    found = overlooked(q)
    if found and found.log_evidence - result.log_evidence > 0.1 + 2 * found.error:
        missed = -math.expm1(result.log_evidence - found.log_evidence)
        return replace(result, log_evidence=found.log_evidence, missed=missed)
    return result


def overlooked(q: Approximation) -> Overlooked | None:
    """Importance sampling that also tries discrete values to which q gives next to no weight."""
    sample = q.sample_broadly(max(32, min(q.target.affordable(4), 2048)))
    if sample is None:
        return None
    draws, log_q = sample
    weights = finite_or_impossible(q.target.log_density(draws) - log_q)
    if not weights.isfinite().any():
        return None
    error = float(weights.softmax(0).std()) * math.sqrt(len(weights))
    heaviest = {name: x[weights.argmax()] for name, x in draws.items()}
    return Overlooked(float(weights.logsumexp(0)) - math.log(len(weights)), error, heaviest)


def _estimate(q: Approximation) -> Diagnostics:
    """Starts with few draws, and takes more only while they leave the verdict open."""
    affordable = q.target.affordable
    least = 64 if affordable() > 16 else 32
    log_p, log_q, culprit = _weigh(q, max(least, min(affordable(), 256)))
    result = _summarise(log_p, log_q, culprit)
    if not culprit and q.target.precision * abs(result.elbo) > 2:
        return replace(result, blurred=True)
    if culprit or not _CLOSE / 2 < result.variance < 50:
        return result
    more_p, more_q, culprit = _weigh(q, max(192 if affordable(4) else 96, min(affordable(8), 4096)))
    return _summarise(torch.cat([log_p, more_p]), torch.cat([log_q, more_q]), culprit)


def _weigh(q: Approximation, count: int) -> tuple[Tensor, Tensor, str]:
    log_p, log_q, culprit = [], [], ""
    chunk = max(1, _NUMBERS_AT_ONCE // q.size)
    for start in range(0, count, chunk):
        draws, density = q.sample(min(chunk, count - start))
        log_q.append(density)
        log_p.append(q.target.log_density(draws))
        if not culprit and not (finite := log_p[-1].isfinite()).all():
            culprit = q.target.culprit({name: x[~finite][0] for name, x in draws.items()})
    return torch.cat(log_p), torch.cat(log_q), culprit


def _summarise(log_p: Tensor, log_q: Tensor, culprit: str) -> Diagnostics:
    count = len(log_p)
    weights = finite_or_impossible(log_p - log_q)
    evidence = float(weights.logsumexp(0)) - math.log(count)
    if culprit:
        return Diagnostics(-math.inf, math.inf, -math.inf, math.inf, evidence, count, culprit)
    variance = float(weights.var())
    r_squared = 1 - variance / max(float(log_p.var()), float(log_q.var()), 1e-12)
    return Diagnostics(
        float(weights.mean()), variance, r_squared, _pareto_k(weights), evidence, count
    )


def _pareto_k(log_weights: Tensor) -> float:
    """As in Pareto smoothed importance sampling (Vehtari et al., arXiv:1507.02646)."""
    count = len(log_weights)
    top = log_weights.topk(math.ceil(min(0.2 * count, 3 * math.sqrt(count))) + 1).values
    weights = (top - top[0]).clamp(min=-600).exp()
    excess = (weights[:-1] - weights[-1]).cpu()
    excess = excess[excess > 1e-9 * weights[-1].cpu()]
    if len(excess.unique()) < 5:
        return 0.0  # the weights take so few values that they have no tail
    shape, _ = fit_generalized_pareto(excess)
    return float(shape) if math.isfinite(shape) else math.inf
