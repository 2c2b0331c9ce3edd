"""The sizes of a fitted model's plates, and which of its sites Pyro has reparameterised."""

from typing import Any, NamedTuple

import torch

from ..program.mapping import validation
from ..program.model.replay import Replay
from ..program.model.runner import Runner
from ..program.model.sites import Tensors
from ..program.private import sites_being_reparameterised
from ..vmap.random_state import seeded

__all__ = ["Outline", "SizedReplay", "outline_of"]


class Outline(NamedTuple):
    """What a run at the fitted arguments shows.

    Attributes:
        sizes: The size of every plate, sequential or not. It is -1 if the model gives none.
        auxiliaries: For each latent site that ``poutine.reparam`` has made deterministic, the
            latent sites that it is computed from.
        blocked: For each of the latter, the plates of the original site that it is not in, because
            a transform such as ``HaarReparam`` mixes their entries.
    """

    sizes: dict[str, int]
    auxiliaries: dict[str, list[str]]
    blocked: dict[str, set[str]]


class SizedReplay(Replay):
    """A replay that notes the size of each plate in ``sizes``."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.sizes: dict[str, int] = {}

    def _plate(self, msg: dict) -> None:
        self.sizes[msg["name"]] = int(msg["fn"].size)
        super()._plate(msg)

    def _process_message(self, msg: dict) -> None:
        for frame in msg["cond_indep_stack"]:  # a plate without a size sends no message of its own
            self.sizes[frame.name] = int(frame.full_size)
        super()._process_message(msg)


def outline_of(model: Runner, params: Tensors) -> Outline:
    """Runs the model once, at its starting point."""
    with validation(False), seeded(0), torch.no_grad():
        draw = {name: x[0] for name, x in model.scatter(1, width=0.0).items()}
        draw |= {name: site.start for name, site in model.structure.summed.items()}
        run = model.run(draw, handler=_Outliner, score=False, params=params)

    def plates(name: str) -> set[str]:
        return {frame.name for frame in run.messages[name]["cond_indep_stack"]}

    auxiliaries = {name: found for name, found in run.auxiliaries.items() if name in run.values}
    blocked: dict[str, set[str]] = {}
    for original, names in auxiliaries.items():
        for name in names:
            blocked.setdefault(name, set()).update(plates(original) - plates(name))
    return Outline(run.sizes, auxiliaries, blocked)


class _Outliner(SizedReplay):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.auxiliaries: dict[str, list[str]] = {}

    def _latent(self, msg: dict) -> None:
        for original in sites_being_reparameterised():
            self.auxiliaries.setdefault(original, []).append(msg["name"])
        super()._latent(msg)
