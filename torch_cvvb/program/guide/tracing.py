"""Traces a guide and a model, and computes the terms of log q - log p."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyro import poutine
from pyro.infer.util import is_validation_enabled
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from pyro.util import check_model_guide_match, check_site_shape, check_traceenum_requirements

from ..checks import check_support
from ..dependencies import Tracker
from ..enumeration import Enumerator
from ..private import check_enumeration_constraint
from .branches import Branches, label_of
from .draws import DrawHandler
from .expectations import expected_terms
from .terms import Term, note_upstream, term_of

__all__ = ["NestingNeeded", "Program", "Term", "check_observations", "trace_terms"]


@dataclass
class Program:
    """A model and its guide, with the arguments of one step."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict[str, Any]


class NestingNeeded(Exception):
    """Raised by a run that was not ready to enumerate, and met a site marked for enumeration.

    Attributes:
        nesting: The value with which to run the program again.
    """

    def __init__(self, nesting: int) -> None:
        super().__init__(nesting)
        self.nesting = nesting


def trace_terms(
    program: Program, handler: DrawHandler, max_plate_nesting: float, enumerates: bool = True
) -> list[Term]:
    """Runs the program for one particle, with Pyro's checks. The guide's terms come first.

    A program that is known not to mark any site runs sooner if ``enumerates`` is false.
    """
    is_plain = not enumerates or max_plate_nesting == math.inf
    if is_plain or isinstance(poutine.unwrap(program.guide), Messenger):
        return _trace_branch(program, handler, max_plate_nesting, None)
    branches = Branches(-1 - int(max_plate_nesting), handler.layout.buffers)
    terms = [
        term
        for _ in branches.runs()
        for term in _trace_branch(program, handler, max_plate_nesting, branches)
    ]
    return sorted(terms, key=lambda term: not term.in_guide)


def check_observations(terms: list[Term]) -> None:
    """Checks that the data lie in their supports, for a run that is made without validation."""
    for term in (part for whole in terms for part in whole.members or [whole]):
        site = term.site
        if site["is_observed"] and not site["infer"].get("_deterministic"):
            check_support(site["name"], site["fn"], site["value"])


def _trace_branch(
    program: Program, handler: DrawHandler, nesting: float, branches: Branches | None
) -> list[Term]:
    args, kwargs, tracker = program.args, program.kwargs, handler.tracker
    model, guide = program.model, program.guide
    messenger = poutine.unwrap(guide)
    interleaved = isinstance(messenger, Messenger)  # a GuideMessenger, which runs the model itself
    if branches is not None:
        model, guide = Enumerator()(model), branches(guide)

    with ExitStack() as tracking:
        if tracker is not None:
            tracking.enter_context(tracker)
        with handler:
            handler.in_guide = True
            if interleaved:
                guide(*args, **kwargs)
                model_trace, guide_trace = messenger.get_traces()
            else:
                guide_trace = poutine.trace(guide).get_trace(*args, **kwargs)
            forked = branches is not None and bool(branches.forks)
            if not forked and all(draw.reparameterised for draw in handler.draws.values()):
                tracking.close()  # no cost has to be shared out
                tracker = None
            if not interleaved:
                handler.in_guide = False
                replayed = poutine.replay(model, trace=guide_trace)
                model_trace = poutine.trace(replayed).get_trace(*args, **kwargs)

        marked = _marked_sites(model_trace, guide_trace)
        handler.marked |= bool(marked)
        if marked and interleaved:
            raise ValueError(
                f"The sites {marked} are marked for enumeration, which a GuideMessenger does not "
                "allow, here or in TraceEnum_ELBO. Use a guide such as AutoNormal."
            )
        if is_validation_enabled() and not (marked and branches is None):
            check_model_guide_match(model_trace, guide_trace, nesting)

        in_model = list(_terms(model_trace, False, interleaved, handler, tracker))
        in_guide = list(_terms(guide_trace, True, True, handler, tracker))
        if is_validation_enabled():
            for term in in_model + in_guide:
                check_site_shape(term.site, nesting)
        note_upstream(in_guide, in_model)
        terms = in_guide + in_model
        if marked and branches is None:
            raise NestingNeeded(max((-dim for term in terms for _, dim in term.plates), default=0))
        if marked and branches is not None:
            if is_validation_enabled():
                pruned = prune_subsample_sites(model_trace), prune_subsample_sites(guide_trace)
                check_traceenum_requirements(*pruned)
                check_enumeration_constraint(*pruned)
            terms = expected_terms(in_guide, in_model, branches.forks)
        if tracker is not None:
            for term in terms:
                term.parents = tracker.parents(term.log_prob)
    return terms


def _sample_sites(trace: Trace) -> Iterator[Any]:
    sites = trace.nodes.values()
    return (site for site in sites if site["type"] == "sample" and not site_is_subsample(site))


def _marked_sites(*traces: Trace) -> list[str]:
    sites = (site for trace in traces for site in _sample_sites(trace))
    names = [s["name"] for s in sites if s["infer"].get("enumerate") and not s["is_observed"]]
    return list(dict.fromkeys(names))


def _terms(
    trace: Trace, in_guide: bool, ran_in_guide: bool, handler: DrawHandler, tracker: Tracker | None
) -> Iterator[Term]:
    for site in _sample_sites(trace):
        if tracker is not None:  # what escaped later cannot have reached this site
            tracker.escaped = handler.escaped[ran_in_guide, site["name"]]
        drawn = in_guide and not site["is_observed"]
        known = handler.log_probs.get(label_of(site)) if drawn else None
        term = term_of(site, in_guide, trace, handler.layout, known)
        site["log_prob"] = term.log_prob
        if tracker is not None:
            term.escaped = tracker.escaped
        yield term
