"""What one run cannot show: which sites a term depends on, and which bounds and entries matter."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...private import is_mapped, unmapped
from ...vmap.random_state import seeded
from ..checks import check_finite, check_support
from ..dependencies import Tracker
from ..masks import element_mask, without_last
from ..supports import bounds, support_of
from .replay import Replay
from .runner import Runner, count_of, per_draw
from .sites import Plate, Site, Tensors

__all__ = [
    "JITTER",
    "anywhere",
    "check_batches",
    "decided_by_labels",
    "dependent_supports",
    "term_parents",
    "used_under_mask",
]

Names = frozenset[str]

# Parameters often start at zero or all alike, where they hide what they multiply or select.
JITTER = 0.3


def anywhere(sites: Mapping[str, Site], count: int) -> Tensors:
    """Draws that have nothing special about them: off centre, and with any discrete values."""
    draws = {}
    for name, site in sites.items():
        start = site.start.expand(count, *site.start.shape)
        if not site.discrete:
            draws[name] = start + site.reach.clamp(max=1) * torch.randn_like(start)
        elif len(options := site.options):
            shape = start.shape[: start.dim() - options.dim() + 1]
            draws[name] = options[torch.randint(len(options), shape, device=options.device)]
        else:
            draws[name] = start + torch.randint_like(start, 2)
    return draws


def term_parents(model: Runner, draw: Tensors, escapes: bool = True) -> dict[str, Names]:
    """For each term of a plain run, the latent sites that flow into it.

    With ``escapes``, a value that leaves torch is a parent of every later term too.
    """
    with torch.no_grad(), Tracker() as tracker:
        marked = {name: tracker.mark(x, name) for name, x in draw.items()}
        run = model.run(marked, handler=_TrackedReplay, tracker=tracker, escapes=escapes)
    return run.parents


def decided_by_labels(model: Runner) -> set[str]:
    """The summed sites, and the latent and deterministic sites whose values they flow into."""
    summed = model.structure.summed
    if not summed:
        return set()
    with torch.no_grad(), Tracker() as tracker:
        draw = {name: site.start for name, site in model.sites.items()}
        draw |= {name: tracker.mark(site.start, name) for name, site in summed.items()}
        values = model.run(draw, score=False).values
    # An index that is one number is read by Python, after which any derived value may hold it.
    unseen = {name for name in values if tracker.escaped and name not in model.sites}
    return {*summed, *unseen, *(name for name, x in values.items() if tracker.parents(x))}


def dependent_supports(model: Runner, names: Iterable[str]) -> set[str]:
    """Those of these sites whose bounds may differ between draws or between batches."""
    names, dependent = list(names), set[str]()
    batches = model.staggered(2)

    def look(inputs: Tensors) -> Tensors:
        draw = {name: inputs[name] for name in model.sites}
        run = model.run(draw, {plate: inputs[plate] for plate in batches}, score=False)
        for name in names:
            if any(map(is_mapped, bounds(support_of(run.messages[name]["fn"])))):
                dependent.add(name)
        return {}

    with suppress(torch.linalg.LinAlgError), torch.no_grad():
        model.mapper(look, model.scatter(2) | batches, 2)
        return dependent if model.mapper.mapped else set(names)
    return set(names)


def used_under_mask(
    model: Runner, names: Iterable[str], draws: Tensors, params: Tensors | None = None
) -> list[str]:
    """Those of these sites whose masked entries move another term, at any of the draws."""
    names, sites = list(names), model.structure.latent
    count = count_of(draws)

    def masks(run: Replay) -> Tensors:
        found = {}
        for name in names:
            msg, site = run.messages[name], sites[name]
            mask = torch.as_tensor(element_mask(msg), device=model.device)
            mask = without_last(mask.expand(msg["value"].shape), site.support.event_dim)
            found[name] = mask.long()
        return found

    def locate(name: str, mask: Tensor, plate: Plate) -> int | None:
        site = sites[name]
        inside = len(site.event_shape) - site.support.event_dim
        return plate.dim - inside if plate in site.plates else None

    def counted_terms(run: Replay) -> Tensors:
        """A summed site keeps its prior under a mask, where it sums to one whatever it is given."""
        kept = {n: x for n in model.structure.summed if (x := run.changes[n]) is not None}
        return {n: x - kept[n] if n in kept else x for n, x in run.terms.items()}

    def terms(rows: Tensors) -> Tensors:
        with seeded(0):  # a model may take random numbers of its own
            return model.read(rows, counted_terms, model.locate_term, params=params)

    counted = model.read(draws, masks, locate, score=False, params=params)
    others = anywhere({name: sites[name] for name in names}, count)
    rows = {name: x.expand(len(names), *x.shape) for name, x in draws.items()}
    before = terms({name: x.flatten(0, 1) for name, x in rows.items()})
    for place, name in enumerate(names):
        mask = counted[name].bool()[(..., *[None] * (draws[name].dim() - counted[name].dim()))]
        rows[name] = rows[name].clone()
        rows[name][place] = torch.where(mask, draws[name], others[name])
    after = terms({name: x.flatten(0, 1) for name, x in rows.items()})
    used = torch.zeros(len(names), dtype=torch.bool, device=model.device)
    for name, term in before.items():
        changed = per_draw(term.nan_to_num() != after[name].nan_to_num()).view(-1, count).any(1)
        if name in names:
            changed[names.index(name)] = False
        used |= changed.bool()
    return [name for name, flag in zip(names, used.tolist(), strict=True) if flag]


def check_batches(model: Runner) -> bool:
    """Checks the data in every batch of the subsampled plates, in one mapped pass.

    Returns:
        Whether all of them have a finite density at the starting point.
    """

    finite: set[bool] = set()

    def check(batches: Tensors, draw: Tensors) -> Tensors:
        run = model.run(draw, batches, score=False)
        for name in model.structure.data:
            msg = run.messages[name]
            value = run.observation(msg)
            check_finite(name, msg["fn"], value)
            if name not in model.structure.guarded:
                check_support(name, msg["fn"], value)
        for name in (*model.structure.data, *model.structure.factors):
            finite.add(bool(unmapped(run.log_likelihood(run.messages[name])).sum().isfinite()))
        return {}  # even a small tensor from each batch would keep the heap from shrinking

    start = {name: site.start for name, site in model.sites.items()}
    with torch.no_grad():
        model.sweep(partial(check, draw=start), model.locate_term)
    return all(finite)


class _TrackedReplay(Replay):
    def __init__(self, *args: Any, tracker: Tracker, escapes: bool) -> None:
        super().__init__(*args)
        self.tracker, self.escapes = tracker, escapes
        self.parents: dict[str, Names] = {}

    def _keep(self, name: str, term: Tensor) -> None:
        escaped = self.tracker.escaped if self.escapes else frozenset()
        self.parents[name] = self.tracker.parents(term) | escaped
