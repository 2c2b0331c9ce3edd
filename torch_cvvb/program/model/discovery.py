"""Runs a model as often as it takes to know its sites, its parameters and its cost."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .. import checks
from ..masks import element_mask
from ..parameters import Keys, Parameter, candidates
from ..supports import bijection, bounds, compact, layers, options_of, support_of
from .centres import centre, some_parameter
from .cost import RunCost, measure
from .factorisations import despite_singular
from .replay import Replay, is_deterministic
from .sites import Plate, Site, Structure, Tensors
from .validity import Bound, Ranges, bounds_at_risk

__all__ = ["Findings", "Survey", "discover", "plates_around"]

# Initial sds. A narrow start avoids overflow. But many entries that start narrow shrink their
# hierarchical scale, which recovers very slowly.
_NARROW, _WIDE, _MANY = 0.1, 1.0, 30


class Findings(NamedTuple):
    """What the runs have shown. :class:`Runner` explains the fields that it keeps."""

    structure: Structure
    parameters: dict[str, Parameter]
    observations: list[Tensor]
    differentiable: bool
    random: bool
    cost: RunCost
    precision: float


def discover(model: Callable[[], Any], strict: bool) -> Findings:
    """Checks a model's first batch, and raises a ``ValueError`` for what cannot be fitted.

    Arguments:
        model: The model with its arguments.
        strict: Whether to make the checks of shapes that Pyro makes when validation is on.
    """
    state = torch.get_rng_state()
    try:
        survey, cost = _survey(model, {}, True, strict)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        survey, cost = _survey(model, {}, False, strict)  # it hands its latent values to NumPy
    if not survey.sites:
        raise ValueError(
            "The model has no latent site, so there is nothing to fit. "
            "It needs a pyro.sample statement without obs."
        )
    random = not torch.equal(state, torch.get_rng_state())
    if survey.given:
        survey = _take_over_plates(model, survey)
    structure = replace(survey.describe(), takes_gradients=cost.differentiates)
    largest = max(survey.terms.values(), key=lambda t: t.detach().sum().abs().nan_to_num().item())
    precision = torch.finfo(largest.dtype if largest.is_floating_point() else torch.float32).eps
    observations = [x for x in survey.data.values() if x.is_floating_point()]
    return Findings(
        structure, survey.parameters(), observations, survey.track, random, cost, precision
    )


def plates_around(msg: Mapping[str, Any]) -> tuple[Plate, ...]:
    """The vectorised plates around a site."""
    frames = (frame for frame in msg["cond_indep_stack"] if frame.vectorized)
    return tuple(Plate(f.name, f.dim, int(f.full_size), int(f.size)) for f in frames)


class Survey(Replay):
    """One careful run, which describes each site as it comes and starts it at its prior's centre.

    Arguments:
        batches: The indices of subsampled plates. Those left out get their first batch.
        track: Whether latent values require gradients.
        strict: Whether plates must declare every batch dimension.

    Attributes:
        given: Plates whose indices the model chooses itself.
    """

    def __init__(self, batches: Mapping[str, Tensor], track: bool, strict: bool) -> None:
        self.sites: dict[str, Site] = {}
        self.casts: dict[str, torch.dtype] = {}
        self.guarded: set[str] = set()
        self.bounds: dict[str, list[Bound]] = {}
        self.points: Tensors = {}
        self.chosen = dict(batches)
        so_far = Structure(self.sites, casts=self.casts, guarded=self.guarded, bounds=self.bounds)
        super().__init__(so_far, self.points, self.chosen)
        self.track, self.strict = track, strict
        self.given: set[str] = set()
        self.taken_over = frozenset(batches)
        self.data: Tensors = {}
        self.factors: list[str] = []
        self._keys, self._ranges, self._untracked = Keys(), Ranges(), False
        self._candidates: dict[str, list[Parameter]] = {}

    def describe(self) -> Structure:
        """The description that the finished run gives."""
        plates = {name: plates_around(msg) for name, msg in self.messages.items()}
        bases = [list(layers(msg["fn"]))[-1] for msg in self.messages.values()]
        return Structure(
            dict(self.sites),
            plates,
            {name: term.shape for name, term in self.terms.items()},
            {p.name: p for found in plates.values() for p in found if p.name in self.chosen},
            self.taken_over,
            dict(self.casts),
            frozenset(self.guarded),
            dict(self.bounds),
            event_dims={n: len(msg["fn"].event_shape) for n, msg in self.messages.items()},
            order=tuple(self.values),
            data=tuple(self.data),
            factors=tuple(self.factors),
            unnormalised=any(site.masked for site in self.sites.values())
            or any(isinstance(base, dist.Unit | dist.ImproperUniform) for base in bases),
        )

    def parameters(self) -> dict[str, Parameter]:
        """The parameters that the run asked for. Of two for one name, the one that it used."""
        chosen = {key: found[0] for key, found in self._candidates.items() if found}
        rivals = {key: found[1] for key, found in self._candidates.items() if len(found) > 1}
        totals = [term.sum() for term in self.terms.values() if term.requires_grad]
        if rivals and totals:
            leaves = [rival.leaf for rival in rivals.values()]
            grads = torch.autograd.grad(totals, leaves, allow_unused=True)
            chosen |= {k: rivals[k] for k, g in zip(rivals, grads, strict=True) if g is not None}
        return chosen

    def _process_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and msg["name"] in self.messages:
            raise ValueError(f"Two sites are named '{msg['name']}'. Give each its own name.")
        super()._process_message(msg)

    def _pyro_post_param(self, msg: dict) -> None:
        self._candidates[self._keys(msg)] = candidates(msg)
        super()._pyro_post_param(msg)

    def _plate(self, msg: dict) -> None:
        name, fn = msg["name"], msg["fn"]
        if name not in self.chosen:
            if msg["value"] is not None:
                self.given.add(name)
            elif fn.subsample_size is not None and fn.subsample_size < fn.size:
                self.chosen[name] = torch.arange(int(fn.subsample_size), device=fn.device)
                self.indices[name] = self.chosen[name]
        super()._plate(msg)

    def _latent(self, msg: dict) -> None:
        name = msg["name"]
        self._check_place(msg)
        self.sites[name] = site = self._describe(msg, plates_around(msg))
        self.points[name] = site.start.clone().requires_grad_(self.track and not site.discrete)
        self._find_bounds(msg, of_value=False)
        super()._latent(msg)
        self._ranges.add(msg["value"], site.support)
        # Without a gradient there is no telling what depends on the site.
        self._untracked |= not self.points[name].requires_grad

    def _find_bounds(self, msg: dict, of_value: bool) -> None:
        if element_mask(msg) is False or is_deterministic(msg):
            return
        if found := bounds_at_risk(msg, self._ranges, self._untracked, of_value):
            self.bounds[msg["name"]] = found

    def _describe(self, msg: dict, plates: tuple[Plate, ...]) -> Site:
        name, fn = msg["name"], msg["fn"]
        *_, prior = layers(fn)
        try:
            support = compact(support_of(fn))
            transform = bijection(support)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(
                f"Site '{name}' ({type(prior).__name__}) has no support that can be mapped to "
                "unconstrained space. Declare one, or reparameterise it with poutine.reparam."
            ) from error
        if isinstance(prior, dist.Delta):
            raise ValueError(f"Site '{name}' is a latent Delta. Use pyro.deterministic for it.")
        with torch.no_grad():
            start, reach = centre(fn, prior, support, transform)
        batch_shape = list(fn.batch_shape)
        for plate in plates:
            if plate.batch == plate.size:
                continue
            if plate.name not in self.chosen:
                raise ValueError(
                    f"Site '{name}' is latent in plate '{plate.name}', whose subsample the model "
                    "chooses itself. Give fit all the data, and let subsample_size do the choosing."
                )
            dim = len(batch_shape) + plate.dim
            batch_shape[dim] = plate.size
            repeat = torch.arange(plate.size, device=start.device) % plate.batch
            start, reach = start.index_select(dim, repeat), reach.index_select(dim, repeat)
        batched = any(plate.batch != plate.size for plate in plates)
        return Site(
            name,
            prior,
            support,
            transform,
            plates,
            torch.Size(batch_shape),
            fn.event_shape,
            start,
            (_WIDE if start.numel() >= _MANY else _NARROW) * reach.clamp(max=1),
            reach,
            options_of(prior, start),
            moving=bool(bounds(support)) and not support.is_discrete,
            dependent=any(b.requires_grad or (batched and b.numel() > 1) for b in bounds(support)),
            masked=element_mask(msg) is not True,
            idle=isinstance(element_mask(msg), Tensor),
            marked=bool(msg["infer"].get("enumerate")),
        )

    def _observed(self, msg: dict) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        self._check_place(msg)
        if isinstance(fn, dist.Unit):
            self.factors.append(name)
        elif element_mask(msg) is not False:
            checks.check_observation(msg)
            self._find_bounds(msg, of_value=True)
            if not (value.requires_grad or is_deterministic(msg)):
                self._check_data(msg)
        try:
            super()._observed(msg)
        except (RuntimeError, TypeError):
            if value.is_floating_point():
                raise
            # Most of torch's densities refuse integers and booleans.
            self.casts[name] = some_parameter(fn).dtype
            super()._observed(msg)

    def _keep(self, name: str, term: Tensor) -> None:
        if self.strict:
            checks.check_plates(self.messages[name], term)
        super()._keep(name, term)

    def _check_place(self, msg: dict) -> None:
        checks.check_mask(msg)
        for frame in msg["cond_indep_stack"]:
            if not frame.vectorized and frame.name in self.chosen:
                raise ValueError(
                    f"Site '{msg['name']}' is in the sequential plate '{frame.name}', which is "
                    "subsampled. Use the plate in a `with` statement, or drop subsample_size."
                )

    def _check_data(self, msg: dict) -> None:
        name, fn, value = msg["name"], msg["fn"], self.observation(msg)
        self.data[name] = msg["value"]
        checks.check_finite(name, fn, value)
        try:
            ends = bounds(support_of(fn))
        except (NotImplementedError, AttributeError):
            return
        if any(self._untracked or end.requires_grad for end in ends):
            self.guarded.add(name)
        else:
            checks.check_support(name, fn, value)


def _survey(
    model: Callable[[], Any], batches: Tensors, track: bool, strict: bool
) -> tuple[Survey, RunCost]:
    def run() -> Survey:
        checked = pyro.settings.context(validate_poutine=True) if strict else nullcontext()
        with checked, Survey(batches, track, strict) as survey:
            model()
        return survey

    return despite_singular(partial(measure, run))


def _take_over_plates(model: Callable[[], Any], survey: Survey) -> Survey:
    """Treats a plate whose ``subsample`` the model draws at random as a subsampled one."""
    again, _ = _survey(model, {}, survey.track, survey.strict)
    batches = {
        name: torch.arange(len(indices), device=indices.device)
        for name, indices in again.indices.items()
        if name in again.given and not torch.equal(indices, survey.indices[name])
    }
    first, second = (_survey(model, batches, survey.track, survey.strict)[0] for _ in range(2))
    if batches and not all(term.equal(second.terms[name]) for name, term in first.terms.items()):
        raise ValueError(
            f"Plate '{next(iter(batches))}' has a random subsample that fit cannot replace. "
            "Pass subsample_size, and select the data with the indices that the plate returns."
        )
    return first
