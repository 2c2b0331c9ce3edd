"""Runs the checks in order of cost, and stops at the first that settles the matter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...program.model.faults import OUT_OF_RANGE, bound_the_count
from ..families.approximation import Approximation
from ..families.mixture import Mixture
from ..progress import Progress
from ..search.loop import Outcome
from . import advice, causes
from .correction import examine
from .diagnosis import Diagnosis
from .improper import improper_site
from .symmetry import broken_symmetry
from .tail_mass import far_variance
from .weights import Diagnostics, weigh

__all__ = ["diagnose", "explain", "unchecked", "undiagnosed"]

_DRAWS = 256  # to tell whether a mean is zero
# A q whose draws often have no density is narrowed by this factor, at most this many times.
_NARROWING, _SHRINKS = 0.8, 24


def diagnose(
    q: Approximation,
    run: Outcome,
    look_far: bool,
    refine: bool | str,
    progress: Progress,
) -> Diagnosis:
    """Measures the errors of a fitted q, and corrects them if it may and must.

    With ``look_far`` it also looks for mass that lies far from q.
    """
    try:
        diagnosis, exact = _by_weights(q, run)
        evidence = diagnosis.diagnostics.log_evidence
        tail_variance = far_variance(q, evidence) if look_far and not diagnosis.advice else None
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise
        return undiagnosed(run.history)
    if diagnosis.advice or (exact and tail_variance is None):
        return diagnosis

    result = examine(q, diagnosis.diagnostics.variance, tail_variance, refine, progress)
    text = advice.after_examination(result, refine, diagnosis.diagnostics)
    if (found := result.found) is None:
        return replace(diagnosis, advice=text)
    gap = found.of_draws if result.adopted else found.of_q
    return replace(
        diagnosis,
        advice=text,
        errors={} if gap is None else _by_name(found.names, gap.errors),
        correction=found.shuffled() if result.adopted else None,
        logged=found.logged,
        divergences=found.divergences,
        convergence=found.convergence,
    )


def explain(q: Approximation, diagnosis: Diagnosis) -> Diagnosis:
    """Adds to the advice on a fit that is not reliable each cause for which there is evidence."""
    text, figures = diagnosis.advice, diagnosis.diagnostics
    if not text or not figures.num_samples or figures.fault or q.target.random:
        return diagnosis
    if "interrupted" in text:  # the user has asked to stop
        return diagnosis
    try:
        pool = diagnosis.correction
        draws = (
            q.sample(_DRAWS)[0] if pool is None else {n: x[:_DRAWS] for n, x in pool.draws.items()}
        )
        if symmetry := broken_symmetry(q.target, draws):
            text += f" Also, {advice.symmetry(*symmetry)}"
        if "float64" not in text and (rounding := causes.cancellation(q)):
            text += f" Also, {advice.cancellation(*rounding)}"
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise
    counts = (name for name, site in q.target.sites.items() if site.unbounded_count)
    if count := next((name for name in counts if f"'{name}'" in text), None):
        text += f" {bound_the_count(count)}"
    return replace(diagnosis, advice=text)


def undiagnosed(history: list[float]) -> Diagnosis:
    """For a fit that was interrupted before anything was known of it."""
    return unchecked(Outcome(Outcome.INTERRUPTED, history))


def unchecked(run: Outcome) -> Diagnosis:
    """For a fit of which nothing is known but its steps."""
    figures = replace(Diagnostics.unknown(), elbo=run.history[-1] if run.history else math.nan)
    text = advice.not_converged(run.problem) if run.problem else advice.UNCHECKED
    return Diagnosis(run.history, figures, run.problem, text)


def _by_weights(q: Approximation, run: Outcome) -> tuple[Diagnosis, bool]:
    """The diagnosis so far, and whether the weights show that q is all but exact."""
    if not run.problem and not q.target.verify_batch(lambda count: q.sample(count)[0]):
        q.target.use_all_rows()
    weights = weigh(q)
    first = weights.diagnostics.fault
    if weights.diagnostics.elbo == -math.inf and not run.interrupted:
        for _ in range(_SHRINKS):
            last = weights.diagnostics.elbo > -math.inf  # one more leaves a margin
            q.shrink(_NARROWING)
            weights = weigh(q)
            if last:
                break
    found, exact = weights.diagnostics, weights.errors is not None and not first
    # Where only a bound on an argument cuts q off, the chains can correct the narrower q.
    correctable = first.startswith(OUT_OF_RANGE) and causes.priors_are_possible(q)
    fault = found.fault or ("" if correctable else first)
    cut_short = run.interrupted or run.non_finite
    problem = run.problem if cut_short else _improper(q, found, run) or run.problem
    if run.interrupted:
        text = advice.not_converged(problem)
    elif causes.varies_at_random(q):
        text = advice.RANDOM
    elif not problem and fault:
        text = advice.non_finite(fault)
    else:
        rounding = "" if found.fault else _rounding(q, found, exact)
        text = advice.not_converged(problem, rounding) if problem else advice.unreliable(rounding)
    errors = {} if weights.errors is None else _by_name(weights.names, weights.errors)
    return Diagnosis(run.history, found, problem, text, errors), exact


def _rounding(q: Approximation, found: Diagnostics, exact: bool) -> str:
    """What rounding has spoilt, if anything. With ``exact`` the density is known to be smooth."""
    if found.lost_to_rounding:
        return advice.too_large(_is_single(q))
    if name := causes.at_end_of_range(q):
        return advice.at_end_of_range(name)
    if exact or not causes.is_rough(q):
        return ""
    if error := causes.cancellation(q):
        return advice.cancellation(*error)
    # A small part of a mixture's sd may be the whole width of one of its components.
    return "" if isinstance(q, Mixture) else advice.ROUGH


def _improper(q: Approximation, found: Diagnostics, run: Outcome) -> str:
    if name := improper_site(q):
        return advice.improper(name)
    # The spreads of a q that has not converged say nothing of the posterior's.
    if not (run.problem or found.close) and (name := q.unresolved_site()):
        return advice.unresolved(name, q.target.structure.unnormalised, _is_single(q))
    return ""


def _is_single(q: Approximation) -> bool:
    """Whether float64 would be more precise than the model is."""
    return any(s.start.dtype != torch.float64 for s in q.target.sites.values() if not s.discrete)


def _by_name(names: list[str], errors: Tensor) -> dict[str, tuple[float, float]]:
    return {name: (mean, sd) for name, (mean, sd) in zip(names, errors.tolist(), strict=True)}
