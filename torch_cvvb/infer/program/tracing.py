"""Traces a guide and a model, and computes each site's term of log q - log p."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyro import poutine
from pyro.distributions.util import is_identically_zero, scale_and_mask
from pyro.infer.util import is_validation_enabled
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from pyro.util import check_model_guide_match, check_site_shape
from torch import Tensor
from torch.distributions import Distribution, Multinomial
from torch.distributions.constraints import is_dependent

from .draws import DrawHandler
from .indexing import MappedIndexing
from .mapping import unmapped

__all__ = ["Program", "Term", "check_observations", "trace_terms"]


@dataclass
class Program:
    """A model and its guide, with the arguments of one step."""

    model: Callable
    guide: Callable
    args: tuple
    kwargs: dict[str, Any]


@dataclass
class Term:
    """One site's log density, scaled and masked.

    Attributes:
        site: The site, as Pyro traced it.
        in_guide: Whether it is a term of log q. Otherwise it is one of log p.
        log_prob: Its value.
        pathwise: What Pyro would differentiate directly, if anything.
        score: What Pyro would differentiate and multiply by the cost, if anything.
        parents: The guide's draws that flowed into it, if there was a tracker to tell.
        escaped: Those that the tracker had lost by then.
    """

    site: dict[str, Any]
    in_guide: bool
    log_prob: Tensor
    pathwise: Tensor | None
    score: Tensor | None
    parents: frozenset[str] | None = None
    escaped: frozenset[str] = frozenset()

    @property
    def name(self) -> str:
        """The site's name."""
        return self.site["name"]

    @cached_property
    def plates(self) -> frozenset[tuple[str, int]]:
        """The name and dimension of each vectorised plate around the site."""
        return frozenset((f.name, f.dim) for f in self.site["cond_indep_stack"] if f.vectorized)


def trace_terms(program: Program, handler: DrawHandler, max_plate_nesting: float) -> list[Term]:
    """Runs the program once, with ``Trace_ELBO``'s checks. The guide's terms come first."""
    args, kwargs, tracker = program.args, program.kwargs, handler.tracker
    guide = poutine.unwrap(program.guide)
    interleaved = isinstance(guide, Messenger)  # a GuideMessenger, which runs the model itself

    with ExitStack() as tracking:
        if tracker is not None:
            tracking.enter_context(tracker)
        with handler:
            if interleaved:
                program.guide(*args, **kwargs)
                model_trace, guide_trace = guide.get_traces()
            else:
                guide_trace = poutine.trace(program.guide).get_trace(*args, **kwargs)
            if all(draw.reparameterised for draw in handler.draws.values()):
                tracking.close()  # no cost has to be shared out
                tracker = None
            if not interleaved:
                handler.in_guide = False
                replayed = poutine.replay(program.model, trace=guide_trace)
                model_trace = poutine.trace(replayed).get_trace(*args, **kwargs)

        _refuse_enumeration(guide_trace)
        if is_validation_enabled():
            check_model_guide_match(model_trace, guide_trace, max_plate_nesting)

        terms: dict[bool, list[Term]] = {False: [], True: []}
        for in_guide, trace in [(False, model_trace), (True, guide_trace)]:
            for name, site in trace.nodes.items():
                if site["type"] != "sample" or site_is_subsample(site):
                    continue
                if tracker is not None:  # what escaped later cannot have reached this site
                    tracker.escaped = handler.escaped[in_guide or interleaved, name]
                if in_guide and name in handler.log_probs and not site["is_observed"]:
                    log_prob = scale_and_mask(handler.log_probs[name], site["scale"], site["mask"])
                    term = Term(site, in_guide, log_prob, pathwise=log_prob, score=None)
                else:
                    term = _term(site, in_guide, trace)
                site["log_prob"] = term.log_prob
                if tracker is not None:
                    term.parents, term.escaped = tracker.parents(term.log_prob), tracker.escaped
                terms[in_guide].append(term)

    if is_validation_enabled():
        for term in terms[False] + terms[True]:
            check_site_shape(term.site, max_plate_nesting)
    return terms[True] + terms[False]


def check_observations(terms: list[Term]) -> None:
    """Checks that the data lie in their supports, for a run that is made without validation."""
    for term in terms:
        fn, value = term.site["fn"], term.site["value"]
        if not term.site["is_observed"] or not isinstance(fn, Distribution):
            continue
        try:
            support: Any = fn.support
        except NotImplementedError:
            continue
        if term.site["infer"].get("_deterministic") or is_dependent(support):
            continue
        if not unmapped(support.check(value)).all():
            raise ValueError(
                f"The value observed at site '{term.name}' is outside {support}, the support "
                f"of {type(fn).__name__}. Mend the data, or hide those entries with a mask."
            )


def _term(site: dict[str, Any], in_guide: bool, trace: Any) -> Term:
    fn, method = site["fn"], "score_parts" if in_guide else "log_prob"
    assigns_by_mask = isinstance(getattr(fn, "base_dist", fn), Multinomial)
    try:
        with MappedIndexing() if assigns_by_mask else nullcontext():
            result = getattr(fn, method)(site["value"], *site["args"], **site["kwargs"])
    except ValueError as error:
        shapes = trace.format_shapes(last_site=site["name"])
        message = f"Error while computing {method} at site '{site['name']}':\n{error}\n{shapes}"
        raise ValueError(message) from error

    if in_guide:
        log_prob, score, pathwise = result.scale_and_mask(site["scale"], site["mask"])
        score, pathwise = (
            None if is_identically_zero(part) else part for part in (score, pathwise)
        )
    else:
        log_prob = pathwise = scale_and_mask(result, site["scale"], site["mask"])
        score = None
    return Term(site, in_guide, log_prob, pathwise, score)


def _refuse_enumeration(guide_trace: Any) -> None:
    sites = guide_trace.iter_stochastic_nodes()
    names = [name for name, site in sites if site["infer"].get("enumerate")]
    if names:
        raise ValueError(
            f"The guide's sites {names} are configured for enumeration, and TraceCV_ELBO samples "
            "them. Use TraceEnum_ELBO, or remove infer={'enumerate': ...}."
        )
