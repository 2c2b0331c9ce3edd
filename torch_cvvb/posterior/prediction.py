"""Runs a model forward from posterior draws, at the fitted arguments or at new ones."""

import copy
import warnings
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from torch import Tensor
from torch.distributions import Independent

from ..private import is_mapped
from ..program.guide.layouts import Layout, MappedLayout
from ..program.mapping import Mapper, validation
from ..program.masks import without_masks
from ..program.model.cost import measure
from ..program.model.discovery import plates_around
from ..program.model.replay import Replay, is_deterministic
from ..program.model.runner import Runner, count_of
from ..program.model.sites import Structure, Tensors
from ..program.model.values import counted_entries, plate_dims, site_values, with_labels
from ..vmap.random_state import seeded

__all__ = ["Predictor"]

# Keys that travel through the map beside the sites' values. No site's name starts this way.
_INDEX, _KNOWN = "\0index", "\0known "


class Predictor:
    """Turns draws in q's form into the values of all the model's sites at some arguments.

    Arguments:
        target: The fitted model.
        params: Its parameters, as they were fitted.
        example: A batch of one draw, with which to look at the model first.
        args: The arguments to predict at.
        kwargs: The keyword arguments.
        new_plates: The plates whose latent sites are drawn from their prior.

    Attributes:
        width: About how many numbers one draw takes.
    """

    def __init__(
        self,
        target: Runner,
        params: Tensors,
        example: Tensors,
        args: tuple,
        kwargs: Mapping[str, Any],
        new_plates: Collection[str] = (),
    ) -> None:
        self.target, self.params = target, params
        self.options: dict[str, Any] = {"params": params, "new_plates": frozenset(new_plates)}
        self.model = target.rebound(args, kwargs)
        self.model.mapper = Mapper()  # a sampler that cannot be mapped must not slow the fit's
        self.model.mapper.mapped = target.mapper.mapped
        with validation(False), seeded(0):
            known = {name: x[0] for name, x in self._known(example).items()}
            tracked = {
                name: x.detach().requires_grad_(target.differentiable and x.is_floating_point())
                for name, x in known.items()
            }
            first, cost = measure(partial(self._run, tracked, {}))
            self._check_names(first, new_plates)
            if first.left_out:
                warnings.warn(
                    f"Site '{first.left_out[0]}' is left out of the prediction, because its "
                    "distribution has no sampler for these arguments.",
                    stacklevel=4,
                )
            around = {name: plates_around(first.messages[name]) for name in first.values}
            plates = {
                p.name: p for found in around.values() for p in found if p.name in first.chosen
            }
            self.names = list(first.values)
            self.dims = plate_dims(
                lambda batches: self._run(known, batches).shown(), self.names, plates, target.device
            )
        # A site must be drawn once, and not for each batch of a plate that it is not in. So those
        # in the fewest subsampled plates go first, and are known to the later passes.
        stages: dict[frozenset[str], list[str]] = {}
        for name in self.names:
            inside = {p.name for p in around[name]} if name in first.drawn else plates.keys()
            stages.setdefault(frozenset(plates.keys() & inside), []).append(name)
        self.stages = [
            (self.model.rebound(args, kwargs, {p: plates[p] for p in plates if p in chosen}), names)
            for chosen, names in sorted(stages.items(), key=lambda stage: len(stage[0]))
        ]
        numbers = cost.numbers + sum(x.numel() for x in first.values.values())
        self.width = numbers * len(self.stages[-1][0].sweep)
        for runner, _ in self.stages:
            runner.work = self.width

    def __call__(self, draws: Tensors) -> Tensors:
        """Every site's value, for each of the draws."""
        known, results = self._known(draws), Tensors()
        known[_INDEX] = torch.arange(count_of(draws), device=self.target.device)
        for runner, names in self.stages:
            results |= runner.read(
                known | results,
                partial(_values, names),
                lambda name, _, plate: self.dims.get((name, plate.name)),
                handler=_Forward,
                settled=frozenset(results),
                **self.options,
            )
        return {name: results[name] for name in self.names}

    def _known(self, draws: Tensors) -> Tensors:
        """The fitted sites' values, and for those with idle entries, which entries are real."""
        target, params = self.target, self.params
        draws = with_labels(target, draws, params)
        known = site_values(target, draws, params, deterministic=False)
        if idle := [name for name, site in target.structure.latent.items() if site.idle]:
            _, counted = counted_entries(target, idle, draws, params)
            known |= {_KNOWN + name: mask for name, mask in counted.items()}
        return known

    def _run(self, known: Tensors, batches: Tensors) -> "_Forward":
        return self.model.run(known, batches, handler=_Forward, **self.options)

    def _check_names(self, run: "_Forward", new_plates: Collection[str]) -> None:
        found = {f.name for msg in run.messages.values() for f in msg["cond_indep_stack"]}
        if unknown := [name for name in new_plates if name not in found]:
            raise ValueError(
                f"new_plates names {unknown[0]!r}, but the model's plates are {sorted(found)}."
            )


class _Forward(Replay):
    """Gives fitted sites their values, and draws the others.

    The model goes on with an observed value, but what is kept for that site is a new draw.

    Attributes:
        chosen: The indices of the subsampled plates. Those not given get their first batch.
        drawn: The sites whose values are random, given the posterior draw.
        left_out: The observed sites that have no sampler.
    """

    def __init__(
        self,
        structure: Structure,
        draws: Tensors,
        batches: Tensors,
        params: Tensors,
        new_plates: frozenset[str],
        settled: frozenset[str] = frozenset(),
    ) -> None:
        self.chosen, self.drawn = dict(batches), set[str]()
        self.left_out: list[str] = []
        super().__init__(structure, draws, self.chosen, score=False, params=params)
        self.new_plates, self.settled, self.fitted = new_plates, settled, structure.latent
        index = draws.get(_INDEX, torch.zeros((), dtype=torch.long))
        index = sum((0 * rows[0] for rows in batches.values()), index)  # mapped wherever they are
        self.layout = MappedLayout(index) if is_mapped(index) else Layout()

    def shown(self) -> dict[str, dict]:
        """The messages, with the values that are kept."""
        return {name: {**self.messages[name], "value": x} for name, x in self.values.items()}

    def _finish(self) -> None:
        """At other arguments, a model may leave out some of its fitted sites."""

    def _plate(self, msg: dict) -> None:
        name, fn, given = msg["name"], msg["fn"], msg["value"]
        batch = fn.subsample_size if given is None else len(given)
        taken_over = given is None or name in self.structure.taken_over
        if name not in self.chosen and taken_over and batch is not None and batch < fn.size:
            self.chosen[name] = self.indices[name] = torch.arange(int(batch), device=fn.device)
        super()._plate(msg)

    def _latent(self, msg: dict) -> None:
        name, frames = msg["name"], msg["cond_indep_stack"]
        if msg["value"] is not None:
            value = msg["value"]
        elif name in self.settled:
            value = self._select(msg, self.draws[name])
        elif name in self.fitted and not any(frame.name in self.new_plates for frame in frames):
            value = self._fitted_value(msg)
        else:
            value = self._draw(msg)
            if value is None:
                raise ValueError(
                    f"Site '{name}' has to be drawn afresh, but {type(msg['fn']).__name__} has "
                    "no sampler. Give it a proper distribution, or pass its value."
                )
        msg["value"] = self.values[name] = value

    def _observed(self, msg: dict) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if isinstance(fn, dist.Unit) or is_deterministic(msg):
            return
        if name not in self.fitted:
            shape = torch.as_tensor(value).shape
            value = self._draw(msg, shape)
        if value is None:
            self.left_out.append(name)
        else:
            self.values[name] = value

    def _fitted_value(self, msg: dict) -> Tensor:
        name, shapes = msg["name"], (self.fitted[msg["name"]].batch_shape, msg["fn"].batch_shape)
        for frame in msg["cond_indep_stack"]:
            old, new = self.structure.plate_sizes.get(frame.name, frame.full_size), frame.full_size
            if old == new == -1:  # the model leaves the size to its sites
                old, new = (shape[frame.dim] for shape in shapes)
            if old != new:
                raise ValueError(
                    f"Plate '{frame.name}' had size {old} in the fit and now has {new}, but holds "
                    f"the latent site '{name}'. Pass new_plates=['{frame.name}'] to draw its sites "
                    "from their prior."
                )
        value = self._select(msg, self.draws[name])
        if value.shape != (shape := msg["fn"].batch_shape + msg["fn"].event_shape):
            raise ValueError(
                f"Site '{name}' had shape {tuple(value.shape)} in the fit and now has "
                f"{tuple(shape)}. Declare that dimension with a plate, and name it in new_plates."
            )
        if _KNOWN + name in self.draws and (fresh := self._draw(msg)) is not None:
            return torch.where(self._select(msg, self.draws[_KNOWN + name]), value, fresh)
        return value

    def _select(self, msg: dict, value: Tensor) -> Tensor:
        for plate in plates_around(msg):
            if plate.name in self.indices:
                rows = self.indices[plate.name].to(value.device)
                value = value.index_select(plate.dim - len(msg["fn"].event_shape), rows)
        return value

    def _draw(self, msg: dict, data_shape: tuple[int, ...] = ()) -> Tensor | None:
        """A draw from a site's distribution, as large as any data. None if there is no sampler."""
        fn = _spanning(without_masks(msg["fn"])[0], data_shape)
        try:
            value = fn.v if is_deterministic(msg) else self.layout.draw(fn, reparameterised=False)
        except NotImplementedError:
            return None
        self.drawn.add(msg["name"])
        return value


def _spanning(fn: Any, shape: tuple[int, ...]) -> Any:
    """A distribution with all the dimensions that it would be broadcast along, against data."""
    if isinstance(fn, Independent):
        base = _spanning(fn.base_dist, shape)
        return fn if base is fn.base_dist else dist.Independent(base, fn.reinterpreted_batch_ndims)
    batch_dims = max(len(shape) - len(fn.event_shape), 0)
    if isinstance(fn, HiddenMarkovModel) and fn.duration is None and shape:
        fn = copy.copy(fn)  # it takes the length of whatever series it is given
        HiddenMarkovModel.__init__(fn, shape[batch_dims], fn.batch_shape, fn.event_shape, False)
    batch_shape = torch.Size(dist.util.broadcast_shape(fn.batch_shape, shape[:batch_dims]))
    return fn if batch_shape == fn.batch_shape else fn.expand(batch_shape)


def _values(names: list[str], run: _Forward) -> Tensors:
    return {name: run.values[name] for name in names}
