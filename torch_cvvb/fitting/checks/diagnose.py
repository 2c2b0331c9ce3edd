"""Runs the checks in order of cost, and stops at the first that settles the matter."""

from dataclasses import replace

import torch
from torch import Tensor

from ..families.approximation import Approximation
from ..families.choice import Plan
from ..progress import Progress
from ..search.loop import Outcome
from . import advice
from .causes import rounding_problem, varies_at_random
from .correction import examine
from .diagnosis import Correction, Diagnosis
from .improper import improper_site
from .tail_mass import far_variance
from .weights import Diagnostics, weigh

__all__ = ["diagnose", "undiagnosed"]

_SHRINKS = 8  # halvings of a q that keeps meeting a wall, to get its draws clear of it


def diagnose(
    q: Approximation,
    plan: Plan,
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
        outskirts = far_variance(q, evidence) if look_far and not diagnosis.advice else None
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise
        return undiagnosed(run.history)
    if diagnosis.advice or (exact and outskirts is None):
        return diagnosis

    found = examine(q, plan, outskirts, refine, progress)
    diagnosis = replace(diagnosis, advice=advice.after_chains(found, refine, diagnosis.diagnostics))
    if (stage := found.stage) is None:
        return diagnosis
    diagnosis = replace(diagnosis, logged=stage.logged)
    if not found.adopted:
        return replace(diagnosis, errors=_by_name(stage.names, stage.of_q.errors))
    order = torch.randperm(len(next(iter(stage.draws.values()))), device=q.target.device)
    pool = Correction({name: x[order] for name, x in stage.draws.items()}, stage.effective)
    return replace(diagnosis, errors=_by_name(stage.names, stage.of_draws.errors), correction=pool)


def undiagnosed(history: list[float]) -> Diagnosis:
    """For a fit that was interrupted before anything was known of it."""
    problem = Outcome.INTERRUPTED
    return Diagnosis(history, Diagnostics.unknown(), problem, advice.not_converged(problem))


def _by_weights(q: Approximation, run: Outcome) -> tuple[Diagnosis, bool]:
    """The diagnosis so far, and whether the weights show that q is all but exact."""
    q.target.renew(lambda count: q.sample(count)[0])
    weights = weigh(q)
    for _ in range(_SHRINKS if run.walled else 0):
        if weights.diagnostics.culprit:
            q.shrink(0.5)
            weights = weigh(q)
    found, exact = weights.diagnostics, weights.errors is not None
    problem = run.problem if run.interrupted else _improper(q, found) or run.problem
    if run.interrupted:
        text = advice.not_converged(problem)
    elif varies_at_random(q):
        text = advice.RANDOM
    elif not problem and found.culprit:
        text = advice.wall(found.culprit)
    else:
        rounding = "" if found.culprit else rounding_problem(q, exact)
        if found.blurred:
            rounding = "the log density is too large for its dtype to show how well q fits"
        text = advice.not_converged(problem, rounding) if problem else advice.rounded(rounding)
    errors = {} if weights.errors is None else _by_name(weights.names, weights.errors)
    return Diagnosis(run.history, found, problem, text, errors), exact


def _improper(q: Approximation, found: Diagnostics) -> str:
    if name := improper_site(q):
        return advice.improper(name)
    return advice.unresolved(name) if not found.close and (name := q.unresolved_site()) else ""


def _by_name(names: list[str], errors: Tensor) -> dict[str, tuple[float, float]]:
    return {name: (mean, sd) for name, (mean, sd) in zip(names, errors.tolist(), strict=True)}
