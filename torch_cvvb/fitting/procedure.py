"""A fit from start to end: explore, step until done, and judge."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from ..program.model.density import Density
from .checks import advice
from .checks.diagnose import diagnose, explain, undiagnosed
from .checks.diagnosis import Diagnosis
from .families.approximation import Approximation
from .families.choice import Plan, choose, covering_plan
from .families.mixture import MOST_COMPONENTS, Mixture
from .families.product import Product
from .isolation import undone_on_error
from .progress import Progress
from .search.exploration import explore, left_out
from .search.loop import Loop, Outcome
from .search.optima import Optima
from .search.preparation import prepare

__all__ = ["Fitted", "Options", "converge", "solve"]

_MAX_STEPS = 2000
# Coordinates in which a dozen components cost less than the chains that they spare, and in which
# a mixture is worth a second budget of chains.
_FEW, _SOME = 4, 16
_FEWEST_PASSES = 12  # over the model, that the search and the checks take between them
_MOST_BY_VALUES = 400  # coordinates: a larger Gaussian could not be fitted without its gradient

_NO_GRADIENT = (
    "The gradient of this model's log density is missing or misleading (NumPy, detach or a jump), "
    "so fit regresses on its values alone. That takes more draws."
)


class Options(NamedTuple):
    """Those of :func:`fit`'s options that do not concern the model."""

    max_steps: int | None
    progress: bool
    refine: bool | str


class Fitted(NamedTuple):
    """What a posterior is made of."""

    q: Approximation
    plan: Plan
    diagnosis: Diagnosis


def solve(target: Density, family: str, options: Options) -> Fitted:
    """Chooses a family and fits it, again without the gradient if that turns out to mislead."""
    first = choose(target, family, probe=False)  # refuses at once what cannot be had
    with _working(target, options) as progress:
        prepared = False
        while True:
            try:
                target, prepared = target if prepared else prepare(target), True
                plan = choose(target, family)
            except KeyboardInterrupt:
                if target.shards is not None:
                    raise
                return Fitted(first.build(target), first, undiagnosed([]))
            if not target.differentiable:
                warnings.warn(_NO_GRADIENT, stacklevel=3)
            q = plan.build(target)
            start = q.state
            with undone_on_error(q):
                if fitted := _converge(q, plan, options, progress, True, family):
                    return fitted
            q.load(start)
            target = target.variant({}, differentiable=False)


def converge(q: Approximation, plan: Plan, options: Options, fresh: bool) -> Diagnosis:
    """Goes on with a fit in place. A ``fresh`` q has not yet taken a step."""
    with _working(q.target, options) as progress:
        fitted = _converge(q, plan, options, progress, fresh, None)
    assert fitted is not None
    return fitted.diagnosis


@contextmanager
def _working(target: Density, options: Options) -> Iterator[Progress]:
    """Shows the progress bar, and keeps the model's recordings, for the length of one fit."""
    shown = options.progress and (target.shards is None or target.shards.rank == 0)
    with Progress(shown) as progress, target.recording(progress.compiling):
        target.expect(_FEWEST_PASSES)
        yield progress


def _converge(
    q: Approximation,
    plan: Plan,
    options: Options,
    progress: Progress,
    fresh: bool,
    asked: str | None,
) -> Fitted | None:
    """``asked`` is the family that the user asked for, or None if the plan must stay."""
    limit = options.max_steps or _MAX_STEPS
    progress.family(plan.family)
    loop, landscape = Loop(q, progress), Optima()
    try:
        landscape, loop = explore(loop, plan, limit, fresh)
        run = loop.run(limit)
        if asked and _gradient_misled(q, run):
            return None
    except KeyboardInterrupt:
        run = _interrupted(loop)
    if run.walled and not run.history:
        raise ValueError(f"fit could not take a single step. {run.problem}")
    wider = covering_plan(plan, q) if asked == "auto" and left_out(landscape, q) else None
    # Optima along a funnel look like modes. Unless a mixture is cheap, the chains go first.
    if not (wider and q.size <= _FEW and not run.problem):
        diagnosis = diagnose(
            q, plan, run, not (wider or landscape.concave), options.refine, progress
        )
        pool = diagnosis.correction.draws if diagnosis.correction else None
        if diagnosis.advice:  # chains that cross between modes only now and then never settle
            wider = wider if options.refine and not diagnosis.problem and q.size <= _SOME else None
        elif others := left_out(landscape, q, pool):
            diagnosis = replace(diagnosis, advice=advice.other_mode(*others))
        else:
            wider = None
    if wider:
        q, plan, diagnosis = _cover(q.target, wider, landscape, run.history, options, progress)
    if landscape.unfinished and not diagnosis.problem:
        diagnosis = replace(diagnosis, advice=advice.STILL_RISING)
    diagnosis = explain(q, diagnosis)
    progress.phase(f"ELBO {diagnosis.diagnostics.elbo:.6g}")
    q.target.use_all_rows()
    return Fitted(q, plan, diagnosis)


def _cover(
    target: Density,
    plan: Plan,
    landscape: Optima,
    history: list[float],
    options: Options,
    progress: Progress,
) -> Fitted:
    """Fits a mixture to the modes. Past a few coordinates, one component for each must do."""
    q, modes = plan.build(target), [(mode.elbo, mode.state) for mode in landscape.modes]
    assert isinstance(q, Mixture)
    q.cover(modes, MOST_COMPONENTS if q.size <= _FEW else len(modes))
    progress.family(plan.family)
    loop = Loop(q, progress, history)
    try:
        run = loop.run(options.max_steps or _MAX_STEPS)
    except KeyboardInterrupt:
        run = _interrupted(loop)
    return Fitted(q, plan, diagnose(q, plan, run, False, options.refine, progress))


def _interrupted(loop: Loop) -> Outcome:
    """Handles Ctrl-C, by going back to the last whole step."""
    if loop.q.target.shards is not None:
        raise KeyboardInterrupt  # the other ranks may be at another point of the step
    loop.q.load(loop.latest)
    return Outcome(Outcome.INTERRUPTED, loop.history)


def _gradient_misled(q: Approximation, run: Outcome) -> bool:
    """Whether a rough fit is the gradient's fault, as when the density jumps at a change point."""
    if not (isinstance(q, Product) and q.gaussian and q.target.differentiable):
        return False
    if run.walled or q.target.random or q.size > _MOST_BY_VALUES:
        return False
    return q.gaussian.gradient_misleads(q.factors.draw)
