"""Predicts from posterior draws, at the fitted arguments or at new ones."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ..program.mapping import Mapper, validation
from ..program.model.cost import measure
from ..program.model.discovery import plates_around
from ..program.model.runner import Runner, count_of
from ..program.model.sites import Tensors
from ..program.model.values import counted_entries, plate_dims, site_values, with_labels
from ..vmap.random_state import seeded
from .forward import INDEX, UNMASKED, Forward, PlateChanges
from .outline import outline_of

__all__ = ["Predictor"]


class Predictor:
    """Turns unconstrained draws into the values of all the model's sites at some arguments.

    Arguments:
        target: The fitted model.
        params: Its parameters, as they were fitted.
        example: A batch of one draw, with which to look at the model first.
        args: The arguments to predict at.
        kwargs: The keyword arguments.
        changes: The plates whose entries are not the fitted ones.
        count: The number of draws that will be asked for, which must fit in memory.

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
        changes: PlateChanges,
        count: int,
    ) -> None:
        self.target, self.params = target, params
        self.outline = outline_of(target, params)
        self.options: dict[str, Any] = {
            "params": params,
            "outline": self.outline,
            "plates": changes,
        }
        self.model = target.rebound(args, kwargs)
        self.model.mapper = (
            Mapper()
        )  # its own, so that a failure to map here leaves the fit's alone
        self.model.mapper.mapped = target.mapper.mapped
        with validation(False), seeded(0):
            known = {name: x[0] for name, x in self._known(example).items()}
            tracked = {
                name: x.detach().requires_grad_(target.differentiable and x.is_floating_point())
                for name, x in known.items()
            }
            first, cost = measure(partial(self._run, tracked, {}, count=count))
            first.check_plates()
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
            names = list(first.values)
            self.names = [name for name in names if name not in first.redrawn]
            self.dims = plate_dims(
                lambda batches: self._run(known, batches).shown(), names, plates, target.device
            )
        # A subsampled plate runs the model once for each batch, but a site outside that plate must
        # be drawn only once. So the sites are drawn in stages, by the subsampled plates that they
        # are in, and each stage reuses the values of the earlier ones.
        stages: dict[frozenset[str], list[str]] = {}
        for name in names:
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
        known[INDEX] = torch.arange(count_of(draws), device=self.target.device)
        for runner, names in self.stages:
            results |= runner.read(
                known | results,
                partial(_values, names),
                lambda name, _, plate: self.dims.get((name, plate.name)),
                handler=Forward,
                settled=frozenset(results),
                **self.options,
            )
        return {name: results[name] for name in self.names}

    def _known(self, draws: Tensors) -> Tensors:
        """The fitted sites' values, and for those with unused masked entries, their masks."""
        target, params = self.target, self.params
        draws = with_labels(target, draws, params)
        known = site_values(target, draws, params, deterministic=self.outline.auxiliaries)
        if idle := [name for name, site in target.structure.latent.items() if site.idle]:
            _, counted = counted_entries(target, idle, draws, params)
            known |= {UNMASKED + name: mask for name, mask in counted.items()}
        return known

    def _run(self, known: Tensors, batches: Tensors, count: int = 1) -> Forward:
        return self.model.run(known, batches, handler=Forward, count=count, **self.options)


def _values(names: list[str], run: Forward) -> Tensors:
    return {name: run.values[name] for name in names}
