"""Runs a fit to its end, and says whether to trust it."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tqdm.auto import tqdm

from ...program.sites import Tensors
from ..families.approximation import Approximation
from ..families.choice import Plan
from ..search.loop import Loop
from .improper import improper_site
from .weights import Diagnostics, diagnose

__all__ = ["Correction", "Verdict", "converge"]

_MAX_STEPS = 2000
_SHRINKS = 8


class Correction(NamedTuple):
    """A pool of corrected draws, in random order and in q's form, and their effective number."""

    draws: Tensors
    effective: float


@dataclass
class Verdict:
    """``problem`` is empty if the fit has converged, and ``advice`` if it is reliable too."""

    history: list[float]
    diagnostics: Diagnostics
    problem: str
    advice: str
    errors: dict[str, tuple[float, float]] = field(default_factory=dict)
    correction: Correction | None = None

    def warn(self) -> None:
        """Passes the advice on to the caller of the public function that calls this."""
        if self.advice:
            warnings.warn(self.advice, stacklevel=3)


def converge(
    q: Approximation, plan: Plan, max_steps: int | None, progress: bool, explore: bool
) -> Verdict:
    """Fits q in place."""
    shards, start = q.target.shards, partial(plan.explore, q) if explore else None
    with ExitStack() as stack:
        bar = None
        if progress and (shards is None or shards.rank == 0):
            layout = "{desc}: step {n} [{elapsed}{postfix}]" if max_steps is None else None
            bar = tqdm(desc=f"fit ({plan.family})", total=max_steps, bar_format=layout)
            stack.enter_context(bar)
        outcome = Loop(q).run(max_steps or _MAX_STEPS, bar, start)
    problem = outcome.problem
    if outcome.walled and not outcome.history:
        raise ValueError(f"fit could not take a single step. {problem}")
    try:
        diagnostics = diagnose(q)
        for _ in range(_SHRINKS if outcome.walled else 0):
            if diagnostics.culprit:
                q.shrink(0.5)
                diagnostics = diagnose(q)
        if not outcome.interrupted:
            problem = _hidden_problem(q, diagnostics) or problem
    except KeyboardInterrupt:
        if shards is not None:
            raise
        problem, diagnostics = Loop.INTERRUPTED, Diagnostics.unknown()
    return Verdict(outcome.history, diagnostics, problem, _advice(q, plan, diagnostics, problem))


def _hidden_problem(q: Approximation, diagnostics: Diagnostics) -> str:
    if name := improper_site(q):
        return (
            f"The density does not fall off along site '{name}', so the posterior is improper. "
            "Give that site a proper prior."
        )
    if not diagnostics.close and (name := q.unresolved_site()):
        return (
            f"Site '{name}' is pinned down more finely than its dtype can resolve. Either the "
            "posterior is improper along some direction, or the model needs float64."
        )
    return ""


def _advice(q: Approximation, plan: Plan, diagnostics: Diagnostics, problem: str) -> str:
    objections = diagnostics.objections()
    if not problem and not objections:
        return ""
    if problem:
        return f"The fit has not converged. {problem}"
    return f"The fit is not reliable: {' and '.join(objections)}. {_remedy(q, plan, diagnostics)}"


def _remedy(q: Approximation, plan: Plan, diagnostics: Diagnostics) -> str:
    if diagnostics.culprit:
        return "If that is a hard limit, declare it as the support of a prior."
    if diagnostics.blurred:
        return "Use float64, or take constants out of the density."
    if any(site.discrete for site in q.target.sites.values()):
        return "Summing the discrete sites out of the model would keep their dependence."
    if diagnostics.explains:
        reason = (
            "It explains the bulk of the posterior but not the tails, as is usual with many latent "
            "sites: means are often sound, spreads and the log evidence may be too small."
        )
    else:
        reason = "The posterior is far from this family."
    families = {"mixture": "", "full_rank": "family='mixture', "}
    other = families.get(plan.family, "family='full_rank' or 'mixture' if the model is small, ")
    return f"{reason} Try {other}a reparameterised model (poutine.reparam) or MCMC."
