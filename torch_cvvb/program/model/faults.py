"""Finds out why the log density or its gradient is not finite at one draw."""

import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from ..mapping import validation
from .factorisations import despite_singular
from .precision import in_both_precisions
from .probes import term_parents
from .runner import Runner
from .sites import Tensors

__all__ = ["OUT_OF_RANGE", "Fault", "bound_the_count", "find_fault"]

_LIBRARIES = (Path(torch.__file__).parent, Path(pyro.__file__).parent, Path(__file__).parents[2])
_FRAME = re.compile(r'File "(.*)", line (\d+), in .*\n?\s*(.*)')
OUT_OF_RANGE = "validation fails at site"  # how the finding begins if a bound is broken
_HARD_LIMIT = "If that is a hard limit, declare it as the support of a prior."


class Fault(NamedTuple):
    """What is wrong at a draw, as a clause, and what to do about it, as sentences."""

    finding: str
    remedy: str


def find_fault(model: Runner, draw: Tensors) -> Fault:
    """Runs the model at the draw, and names the first site whose term or gradient is not finite."""
    draw = {
        name: x.detach().requires_grad_(model.differentiable and not model.sites[name].discrete)
        for name, x in draw.items()
        if name in model.sites
    }
    inputs = [x for x in draw.values() if x.requires_grad]
    try:
        with validation(False), torch.enable_grad():
            for batches in model.sweep:
                run = model.run(draw, batches)
                for name, term in run.terms.items():
                    if not (total := term.sum()).isfinite():
                        return _of_density(model, draw, run, name, total.item())
                for name, term in run.terms.items():
                    if not _has_finite_gradient(term.sum(), inputs):
                        return _of_gradient(partial(model.run, draw, batches), name, inputs)
    except torch.linalg.LinAlgError as error:
        sentence = str(error).partition("\n")[0]
        remedy = _float64_remedy(model, draw) or "Add a small constant to that matrix's diagonal."
        return Fault(f"the model raises '{sentence}'", remedy)
    return Fault("the log density or its gradient is not finite", _HARD_LIMIT)


def bound_the_count(site: str) -> str:
    """The remedy for a latent count that cannot be summed out."""
    return (
        f"Site '{site}' is a count with no upper bound, so it cannot be summed out. Give it a "
        "bound, by writing it as a Categorical on 0, ..., K."
    )


def _of_density(model: Runner, draw: Tensors, run: Any, term: str, total: float) -> Fault:
    name = _part_at_fault(run, term)
    finding, msg = f"the log density of site '{name}' is {total}", run.messages.get(name)
    for bound in model.structure.bounds.get(name, ()):
        if bound.broken(msg["fn"], msg["value"]).any():
            remedy = "Keep it in range, by a link function or by the supports of the priors."
            return Fault(f"{OUT_OF_RANGE} '{name}', since {bound}", remedy)
    if counts := [n for n, site in model.sites.items() if site.unbounded_count]:
        plain = {n: site.start for n, site in model.structure.summed.items()} | draw
        parents = despite_singular(partial(term_parents, model, plain))[name]
        if total < 0 and (count := next((n for n in counts if n in parents), None)):
            return Fault(finding, bound_the_count(count))
    return Fault(finding, _float64_remedy(model, draw) or _HARD_LIMIT)


def _part_at_fault(run: Any, name: str) -> str:
    """The site to blame for a term: of those in a sum, one that no label makes finite."""
    for part in run.structure.summation.absorbed.get(name, ()):
        if run.parts[part].isnan().any() or not run.parts[part].isfinite().any():
            return part
    return name


def _float64_remedy(model: Runner, draw: Tensors) -> str:
    terms = in_both_precisions(model, {name: x[None].detach() for name, x in draw.items()})
    if terms and (finite := torch.cat(list(terms.values()), 1).isfinite().all(1))[1] > finite[0]:
        return "In float64 the density is finite there, so use float64."
    return ""


def _has_finite_gradient(total: Tensor, inputs: Sequence[Tensor]) -> bool:
    if not (inputs and total.requires_grad):
        return True
    return _finite(torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True))


def _of_gradient(run: Any, name: str, inputs: Sequence[Tensor]) -> Fault:
    """Names the first operation of the backward pass that turns finite gradients into others."""
    # In anomaly mode each node of the graph keeps the stack of the call that made it.
    with warnings.catch_warnings(action="ignore"), torch.autograd.detect_anomaly(check_nan=False):
        total = run().terms[name].sum()
    origins: list[Any] = []

    def watch(node: Any, results: Sequence[Tensor | None], given: Sequence[Tensor | None]) -> None:
        if _finite(given) and not _finite(results):
            origins.append(node)

    seen, waiting = set(), [total.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            node.register_hook(partial(watch, node))
            waiting += [parent for parent, _ in node.next_functions]
    torch.autograd.grad(total, inputs, allow_unused=True)
    finding = f"the log density is finite, but the gradient of site '{name}' is not"
    if not origins:
        return Fault(finding, "")
    operation = origins[0].name().partition("Backward")[0].lower()
    remedy = (
        "Keep that operation's argument off the point where it has no derivative, as by adding a "
        "small constant under a root or a power of zero. That holds in a branch of torch.where "
        "that is not taken, too."
    )
    return Fault(f"{finding}, because of `{operation}`{_users_line(origins[0])}", remedy)


def _finite(tensors: Sequence[Tensor | None]) -> bool:
    return all(x is None or bool(x.isfinite().all()) for x in tensors)


def _users_line(node: Any) -> str:
    for frame in reversed(node.metadata.get("traceback_", ())):
        if (found := _FRAME.search(frame)) and set(Path(found[1]).parents).isdisjoint(_LIBRARIES):
            return f" in line {found[2]} of {found[1]}" + (found[3] and f" ({found[3].strip()})")
    return ""
