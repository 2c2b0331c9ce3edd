"""Measures a fit by its importance weights."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ...mcmc.diagnostics import weighted_gap
from ...program.model.density import finite_or_impossible
from ...program.model.sites import Tensors
from ..families.approximation import Approximation
from .columns import Columns

__all__ = ["Diagnostics", "Weights", "pareto_k", "weigh"]

# The variance of the log weights under which q is within about 0.08 nats of the posterior. Only
# then are the weights trusted to measure q's errors.
_CLOSE = 0.15
_HOPELESS = 50.0  # a variance above which more draws would not improve the estimates
_SMALL = 0.15  # if every error plus its MCSE is under this, HMC is not run
_FEWEST, _MOST = 32, 256  # initial draws from q, and as many from its broader form
# The share of q's draws that may have no density. Such a tail is worth a tenth of an sd.
_LOST_SHARE = 0.02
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
        lost_to_rounding: Whether ``log p`` is so large that rounding hides how it varies.
        fault: What made a weight non-finite or a draw invalid, if anything did.
        missed: The share of the posterior found at discrete values that q rules out.
    """

    elbo: float
    variance: float
    r_squared: float
    pareto_k: float
    log_evidence: float
    num_samples: int
    fault: str = ""
    lost_to_rounding: bool = False
    missed: float = 0.0

    @classmethod
    def unknown(cls) -> "Diagnostics":
        """For a fit that was interrupted before it could be diagnosed."""
        return cls(math.nan, math.nan, math.nan, math.nan, math.nan, 0)

    @property
    def close(self) -> bool:
        """Whether q is too close to the posterior for anything to be said against it."""
        return self.variance < _CLOSE


class Weights(NamedTuple):
    """The figures and, if they show q to be all but exact, ``(sites, 2)`` errors of these sites."""

    diagnostics: Diagnostics
    names: list[str] = []
    errors: Tensor | None = None


class _Sample(NamedTuple):
    """The first half of the draws are q's, and the second are from a broader r."""

    draws: Tensors
    log_p: Tensor
    log_q: Tensor
    log_ratio: Tensor  # log r - log q

    def log_weights(self) -> Tensor:
        """``(2, S)``: of q and of p, against the even mixture of q and r."""
        of_q = math.log(2) - torch.nn.functional.softplus(self.log_ratio)
        return finite_or_impossible(torch.stack([of_q, of_q + self.log_p - self.log_q]))


def weigh(q: Approximation) -> Weights:
    """Weighs a few draws, and more only if the weights are uneven enough to need them."""
    target = q.target
    count = min(max(target.affordable(0.5), _FEWEST), _MOST, _NUMBERS_AT_ONCE // q.size + 8)
    draws, log_q, log_ratio = q.sample_broadly(count)
    sample = _Sample(draws, target.log_density(draws), log_q, log_ratio)
    log_p, log_q = sample.log_p[:count], log_q[:count]
    more = min(target.affordable(4), 8 * _MOST, _NUMBERS_AT_ONCE // q.size)
    own = {name: x[:count] for name, x in draws.items()}
    if (
        log_p.isneginf().any() and not log_p.isnan().any()
    ):  # so few draws cannot tell how many have no density
        own, log_q = q.sample(max(more, min(_MOST, _NUMBERS_AT_ONCE // q.size + 8)))
        log_p = target.log_density(own)
    result = _summarise(log_p, log_q, _fault(q, own, log_p))
    if result.fault:
        return Weights(result)
    if target.precision * abs(result.elbo) > 2:  # the spacing of the values, in nats
        return Weights(replace(result, lost_to_rounding=True))
    if invalid := target.invalid({name: x[log_p.isfinite()] for name, x in own.items()}):
        return Weights(replace(result, fault=invalid))

    if result.close:
        columns = Columns(q)
        table = columns(draws).nan_to_num(0, 0, 0)
        errors, noise = weighted_gap(table, sample.log_weights().softmax(1), columns.sizes)
        # Weights cannot show a tail so heavy that there is no variance.
        if (errors + noise).max() < _SMALL and not columns.log_heavy_tails(table):
            return Weights(result, columns.names, errors)
    if result.variance < _HOPELESS and more > len(log_p):
        draws, density = q.sample(more)
        values = target.log_density(draws)
        both = torch.cat([log_p, values]), torch.cat([log_q, density])
        draws = {name: torch.cat([own[name], x]) for name, x in draws.items()}
        result = _summarise(*both, _fault(q, draws, both[0]))
    return Weights(_with_missed(result, sample) if q.jumps else result)


def _fault(q: Approximation, draws: Tensors, log_p: Tensor) -> str:
    """Says why the density is not finite, unless it is merely zero at a few of the draws."""
    at_fault = ~log_p.isfinite()
    if log_p.isneginf().double().mean() <= _LOST_SHARE:
        at_fault &= ~log_p.isneginf()
    if not at_fault.any():
        return ""
    return q.target.describe_fault({name: x[at_fault.int().argmax()] for name, x in draws.items()})


def _with_missed(result: Diagnostics, sample: _Sample) -> Diagnostics:
    """Notes the evidence that the broad draws find and q's own do not."""
    weights = sample.log_weights()[1]
    evidence = float(weights.logsumexp(0)) - math.log(len(weights))
    error = float(weights.softmax(0).std()) * math.sqrt(len(weights))
    if not evidence - result.log_evidence > 0.1 + 2 * error:
        return result
    missed = -math.expm1(result.log_evidence - evidence)
    return replace(result, log_evidence=evidence, missed=missed)


def _summarise(log_p: Tensor, log_q: Tensor, fault: str) -> Diagnostics:
    count = len(log_p)
    weights = finite_or_impossible(log_p - log_q)
    evidence = float(weights.logsumexp(0)) - math.log(count)
    if fault:
        return Diagnostics(-math.inf, math.inf, -math.inf, math.inf, evidence, count, fault)
    finite = weights.isfinite()
    weights, log_p, log_q = weights[finite], log_p[finite], log_q[finite]
    variance = float(weights.var())
    r_squared = 1 - variance / max(float(log_p.var()), float(log_q.var()), 1e-12)
    return Diagnostics(
        float(weights.mean()), variance, r_squared, pareto_k(weights), evidence, count
    )


def pareto_k(log_weights: Tensor) -> float:
    """As in Pareto smoothed importance sampling (PSIS; Vehtari et al., arXiv:1507.02646)."""
    count = len(log_weights)
    top = log_weights.topk(math.ceil(min(0.2 * count, 3 * math.sqrt(count))) + 1).values
    weights = (top - top[0]).clamp(min=-600).exp()
    excess = (weights[:-1] - weights[-1]).cpu()
    excess = excess[excess > 1e-9 * weights[-1].cpu()]
    if len(excess.unique()) < 5:
        return 0.0  # the weights take so few values that they have no tail
    shape, _ = fit_generalized_pareto(excess)
    return float(shape) if math.isfinite(shape) else math.inf
