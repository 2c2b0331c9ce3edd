"""A fit from start to end: choose a family, step until done, and diagnose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .. import deadline
from ..laplace.trace import UnsuitableError
from ..program.model.density import Density
from .checks import advice
from .checks.causes import needs_float64
from .checks.diagnose import diagnose, explain, unchecked
from .checks.diagnosis import Diagnosis
from .families.approximation import Approximation, Iterative
from .families.choice import Plan, choose, covering_plan
from .families.mixture import MOST_COMPONENTS, Mixture
from .families.nested import Nested
from .families.product import Product
from .isolation import undone_on_error
from .multilevel import centred_at, regress, suited
from .progress import Progress
from .search.exploration import explore, left_out
from .search.loop import Loop, Outcome
from .search.optima import Optima
from .search.preparation import prepare

__all__ = ["Fitted", "Options", "resume", "solve"]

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
    check: bool


class Fitted(NamedTuple):
    """What a posterior is made of."""

    q: Approximation
    plan: Plan
    diagnosis: Diagnosis


def solve(target: Density, family: str, options: Options) -> Fitted:
    """Tries the nested approximation if the model suits it, and otherwise chooses a family."""
    first = choose(target, family, probe=False)  # refuses at once what cannot be had
    with _working(target, options) as progress:
        history: list[float] = []
        multilevel, obstacle, problem = None, "", Outcome.INTERRUPTED
        limit, report = options.max_steps or _MAX_STEPS, partial(_note, history, progress)
        try:
            target = prepare(target)
            try:
                if multilevel := suited(target, family):
                    progress.family("hierarchical")
                    if q := multilevel.approximation(limit - 1, report, alone=True):
                        q.target = target.widened() if needs_float64(q) else target
                        return _finish_nested(q, family, history, options, progress)
                    problem = Outcome.out_of_steps(limit)
            except UnsuitableError as error:
                multilevel, obstacle = None, str(error)
            if not multilevel:
                return _by_regression(target, family, obstacle, options, progress)
        except KeyboardInterrupt:
            if target.shards is not None:
                raise
        plan = replace(first, asked=family)
        start = plan.build(multilevel.restart() if multilevel else target)
        return Fitted(start, plan, unchecked(Outcome(problem, history)))


def resume(q: Approximation, plan: Plan, options: Options, fresh: bool) -> Fitted:
    """Goes on with a fit. A ``fresh`` q has not yet taken a step."""
    if plan.asked is not None:
        return solve(centred_at(q), plan.asked, options)
    with _working(q.target, options) as progress:
        if isinstance(q, Nested):
            return _finish_nested(q, plan.family, [], options, progress)
        fitted = _converge(q, plan, options, progress, fresh, None)
    assert isinstance(fitted, Fitted)
    return fitted


def _finish_nested(
    q: Nested, family: str, history: list[float], options: Options, progress: Progress
) -> Fitted:
    if family == "auto":  # with neither scales nor sparsity, q is a plain Gaussian
        family = "hierarchical" if q.scales or len(q.transport.tables.ends) else "full_rank"
    limit, run = options.max_steps or _MAX_STEPS, Outcome("", history)
    try:
        if not regress(q, limit - len(history), partial(_note, history, progress)):
            run.problem = Outcome.out_of_steps(limit)
    except KeyboardInterrupt:
        run.problem = Outcome.INTERRUPTED
    diagnosis = unchecked(run)
    if options.check:
        diagnosis = explain(q, diagnose(q, run, False, options.refine, progress))
    return Fitted(
        q,
        Plan(family, True, complete=True, scales=q.scales, in_float64=q.target.in_float64),
        diagnosis,
    )


def _note(history: list[float], progress: Progress, elbo: float) -> None:
    history.append(elbo)
    progress.tick(f"ELBO {elbo:.6g}")


def _by_regression(
    target: Density, family: str, obstacle: str, options: Options, progress: Progress
) -> Fitted:
    """Fits a family, and again if float32 or the gradient turns out to mislead."""
    while True:
        plan = replace(choose(target, family), obstacle=obstacle, in_float64=target.in_float64)
        if not target.differentiable:
            warnings.warn(_NO_GRADIENT, stacklevel=4)
        q = plan.build(target)
        start = q.state
        with undone_on_error(q):
            found = _converge(q, plan, options, progress, True, family)
        if isinstance(found, Fitted):
            return found
        q.load(start)
        target = target.widened() if found.in_float64 else target
        target = target.variant({}, found.differentiable)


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
) -> Fitted | Density:
    """The fit, or else a better form of the density to start again with.

    ``asked`` is the family that the user asked for, or None if the plan must stay.
    """
    assert isinstance(q, Iterative)
    limit = options.max_steps or _MAX_STEPS
    progress.family(plan.family)
    loop, optima = Loop(q, progress), Optima()
    try:
        optima, loop = explore(loop, plan, limit, fresh)
        run = loop.run(limit)
        if asked and needs_float64(q):
            return q.target.widened()
        if asked and _gradient_misled(q, run):
            return q.target.variant({}, differentiable=False)
    except KeyboardInterrupt:
        run = _interrupted(loop)
    if run.non_finite and not run.history:
        raise ValueError(f"fit could not take a single step. {run.problem}")
    if not options.check:
        q.target.use_all_rows()
        return Fitted(q, plan, unchecked(run))
    wider = covering_plan(plan, q) if asked == "auto" and left_out(optima, q) else None
    # Optima along a funnel look like modes. Unless a mixture is cheap, the chains go first.
    if not (wider and q.size <= _FEW and not run.problem) or deadline.expired():
        diagnosis = diagnose(q, run, not (wider or optima.concave), options.refine, progress)
        pool = diagnosis.correction.draws if diagnosis.correction else None
        if diagnosis.advice:  # chains that cross between modes only now and then never settle
            wider = wider if options.refine and not diagnosis.problem and q.size <= _SOME else None
        elif others := left_out(optima, q, pool):
            diagnosis = replace(diagnosis, advice=advice.other_mode(*others))
        else:
            wider = None
    if wider and not deadline.expired():
        q, plan, diagnosis = _cover(q.target, wider, optima, run.history, options, progress)
    if optima.unfinished and not diagnosis.problem:
        diagnosis = replace(diagnosis, advice=advice.STILL_RISING)
    diagnosis = explain(q, diagnosis)
    progress.phase(f"ELBO {diagnosis.diagnostics.elbo:.6g}")
    q.target.use_all_rows()
    return Fitted(q, plan, diagnosis)


def _cover(
    target: Density,
    plan: Plan,
    optima: Optima,
    history: list[float],
    options: Options,
    progress: Progress,
) -> Fitted:
    """Fits a mixture to the modes. Past a few coordinates, one component for each must do."""
    q, modes = plan.build(target), [(mode.elbo, mode.state) for mode in optima.modes]
    assert isinstance(q, Mixture)
    q.cover(modes, MOST_COMPONENTS if q.size <= _FEW else len(modes))
    progress.family(plan.family)
    loop = Loop(q, progress, history)
    try:
        run = loop.run(options.max_steps or _MAX_STEPS)
    except KeyboardInterrupt:
        run = _interrupted(loop)
    return Fitted(q, plan, diagnose(q, run, False, options.refine, progress))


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
    if run.non_finite or q.target.random or q.size > _MOST_BY_VALUES:
        return False
    return q.gaussian.gradient_misleads(q.factors.draw)
