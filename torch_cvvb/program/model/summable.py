"""Decides which discrete sites to sum out, and checks the sums against plain runs."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..table_limit import LARGEST_TABLE, TableSizeError
from .probes import JITTER, anywhere, term_parents
from .runner import Runner
from .sites import Site, Structure, Summation, Tensors
from .summed_replay import SummedReplay

__all__ = ["summed_structure"]

# A site that is not marked for enumeration is summed out only if that is cheap: no table is larger
# than _SMALL_TABLE, or than _CHEAP_RATIO times the model's largest term.
_SMALL_TABLE, _CHEAP_RATIO = 2**16, 128
_PLAIN_RUNS = 3
_PLACEHOLDER = "_nothing"


def summed_structure(model: Runner, names: Collection[str]) -> Structure:
    """The model's structure with as many of these sites summed out as can be.

    For each of the others, ``unsummed`` says why it is not.

    Raises:
        TableSizeError: If the sites that are marked for enumeration need too large a table.
    """
    structure, sites = model.structure, model.sites
    reasons = {name: reason for name in names if (reason := _not_finite(sites[name]))}
    chosen = [name for name in sites if name in names and name not in reasons]
    while chosen:
        try:
            parents = _parents(model, chosen)
            for objections in (_misplaced, _too_large):
                reasons |= objections(structure, parents, chosen)
                chosen = [name for name in chosen if name not in reasons]
            if chosen:
                structure = _checked(model, _summing(structure, parents, chosen))
            break
        except Exception as error:  # a program that does not broadcast can fail in any way
            sentence = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
            marked = [name for name in chosen if sites[name].marked]
            kept = marked if len(marked) < len(chosen) else []
            if isinstance(error, TableSizeError) and marked == chosen:
                raise TableSizeError(
                    f"{error} With family='factorized', fit sums nothing out."
                ) from None
            reason = f"a run with all its values at once fails ({sentence or type(error).__name__})"
            reasons |= {name: reason for name in chosen if name not in kept}
            chosen = kept
    return replace(structure, unsummed={name: reasons[name] for name in sites if name in reasons})


def _parents(model: Runner, names: list[str]) -> dict[str, frozenset[str]]:
    """The sites that each term depends on. :func:`_checked` catches any path outside torch."""

    def at(draw: Tensors) -> dict[str, frozenset[str]]:
        # With a dimension on the left, as in the sum, a label that is an index stays in torch.
        return term_parents(model, draw | {name: draw[name][None] for name in names}, escapes=False)

    try:
        return at({name: x[0] for name, x in anywhere(model.sites, 1).items()})
    except torch.linalg.LinAlgError:
        return at({name: site.start for name, site in model.sites.items()})


def _not_finite(site: Site) -> str:
    if not len(site.options) or site.dependent:
        return "it has no fixed, finite list of values"
    if site.event_shape != site.prior.event_shape:
        return "to_event ties its entries together, where a plate would let each be summed alone"
    return ""


def _misplaced(
    structure: Structure, parents: Mapping[str, frozenset[str]], names: list[str]
) -> dict[str, str]:
    """The sites that a term uses from outside their plate, or inside a subsampled plate."""
    reasons = {}
    for term, found in parents.items():
        around = set(structure.term_plates[term])
        for name in found.intersection(names):
            own = set(structure.sites[name].plates)
            if left := [plate.name for plate in own - around if plate.size != 1]:
                reasons[name] = f"site '{term}' depends on it from outside plate '{left[0]}'"
            elif left := [p.name for p in around - own if p.name in structure.subsampled]:
                reasons[name] = f"site '{term}' depends on it in the subsampled plate '{left[0]}'"
    return reasons


def _too_large(
    structure: Structure, parents: Mapping[str, frozenset[str]], names: list[str]
) -> dict[str, str]:
    reasons, counts = {}, {name: len(structure.sites[name].options) for name in names}
    for term, found in parents.items():
        found = found.intersection(names)
        entries = structure.term_shapes[term].numel()
        marked = [name for name in names if name in found and structure.sites[name].marked]
        if (
            marked
            and (size := entries * math.prod(map(counts.__getitem__, marked))) > LARGEST_TABLE
        ):
            raise TableSizeError.over(marked, size, LARGEST_TABLE)
        size = entries * math.prod(counts[name] for name in found)
        for name in found.difference(marked):
            if size > _limit(structure, [name]):
                reasons[name] = f"the sum at site '{term}' would have {size:.3g} terms"
    return reasons


def _limit(structure: Structure, names: Collection[str]) -> int:
    if any(structure.sites[name].marked for name in names):
        return LARGEST_TABLE
    largest = max(shape.numel() for shape in structure.term_shapes.values())
    return min(max(_SMALL_TABLE, _CHEAP_RATIO * largest), LARGEST_TABLE)


def _summing(
    structure: Structure, parents: Mapping[str, frozenset[str]], names: list[str]
) -> Structure:
    order = {name: place for place, name in enumerate(names)}
    among: dict[str, tuple[str, ...]] = {}
    neighbours: dict[str, dict[str, None]] = {name: {} for name in names}
    for term, found in parents.items():
        # A site's own term belongs to its sum even if it is constant, as when it has one value.
        if own := sorted((found | {term}) & order.keys(), key=order.__getitem__):
            among[term] = tuple(own)
            for place, name in enumerate(own):
                neighbours[name] |= dict.fromkeys(own[:place])
    dims = [len(shape) for shape in structure.term_shapes.values()]
    dims += [-plate.dim for plates in structure.term_plates.values() for plate in plates]
    summation = Summation(
        among,
        {n: tuple(near) for n, near in neighbours.items()},
        max(dims),
        _limit(structure, names),
    )
    sites = {name: site for name, site in structure.sites.items() if name not in order}
    summed = {name: structure.sites[name] for name in names}
    sites = sites or {_PLACEHOLDER: _placeholder(summed[names[0]])}
    return replace(structure, sites=sites, summed=summed, summation=summation)


def _placeholder(like: Site) -> Site:
    """A standard normal site that nothing depends on, so that there is always a q to fit."""
    zero = torch.zeros((), device=like.start.device)
    one, shape = zero + 1, torch.Size()
    prior = dist.Normal(zero, one)
    return Site(
        _PLACEHOLDER,
        prior,
        constraints.real,
        None,
        (),
        shape,
        shape,
        zero,
        one,
        one,
        zero.new_empty(0),
        placeholder=True,
    )


def _checked(model: Runner, structure: Structure) -> Structure:
    """The structure with the shapes of its sums, if it agrees with runs at fixed labels."""
    model, params = model.restructured(structure), model.parameter_values(JITTER)
    labels = anywhere(structure.summed, _PLAIN_RUNS)
    for name, site in structure.summed.items():  # all entries equal: shows a use of any or all
        labels[name] = torch.cat([labels[name], site.start[None]])
    draw = {name: x[0] for name, x in anywhere(structure.sites, 1).items()}
    state = torch.get_rng_state()

    def run(values: Tensors) -> SummedReplay:
        torch.set_rng_state(state)  # a model may take random numbers of its own
        with torch.no_grad():
            return model.run(values, params=params)

    try:
        summed = run(draw)
    except torch.linalg.LinAlgError:
        draw, params = {name: site.start for name, site in structure.sites.items()}, {}
        summed = run(draw)
    for place in range(_PLAIN_RUNS + 1):
        plain = run(draw | {name: x[place] for name, x in labels.items()})
        for name, term in plain.terms.items():
            if not _agree(_at(summed, name, plain.values), term):
                raise ValueError(f"site '{name}' gets another density than in a plain run")
    shapes = {name: term.shape for name, term in summed.terms.items()}
    return replace(
        structure,
        term_shapes=shapes,
        summation=replace(structure.summation, absorbed=summed.absorbed),
    )


def _at(run: SummedReplay, name: str, labels: Tensors) -> Tensor:
    """A term of the summed run, at one value of each entry of the summed sites."""
    term, plate_dims = run.parts[name], run.structure.summation.plate_dims
    for parent in run.structure.summation.parents.get(name, ()):
        dim = run.messages[parent]["infer"]["_enumerate_dim"]
        if term.dim() >= -dim and term.size(dim) > 1:
            term, index = torch.broadcast_tensors(
                term, run.structure.summed[parent].place_of(labels[parent])
            )
            term = term.gather(dim, index.narrow(dim, 0, 1))
    while term.dim() > plate_dims and len(term) == 1:
        term = term[0]
    return term


def _agree(summed: Tensor, plain: Tensor) -> bool:
    if summed.numel() != plain.numel() or summed.squeeze().shape != plain.squeeze().shape:
        return False
    tolerance = math.sqrt(torch.finfo(plain.dtype).eps)  # sums may be taken in another order
    return summed.squeeze().allclose(plain.squeeze(), tolerance, tolerance, equal_nan=True)
