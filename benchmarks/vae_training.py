"""Timed training runs for vae.py, a record of those that are done, and the search for settings."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pyro.infer import ELBO
from torch import Tensor
from vae_models import Autoencoder, Digits
from vae_ours import guide, model

Setting = dict[str, Any]

TUNING_SEED = 0
CURVE = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)  # The shares of a run at which it is scored.
LIKELIHOOD_DRAWS = 1000
TUNING_SIZE = 300  # The held-out images, and the draws, that score a run of the tuning seed.
TURN = 0.1  # In seconds.
GRIDS: dict[str, tuple] = {
    "rate": tuple(0.001 * 2.0**power for power in range(-1, 8)),
    "draws": (1, 2, 4, 8, 16),
    "temperature": (0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4),
    "straight_through": (0.0, 0.25, 0.5, 0.75, 1.0),
    "exact_kl": (False, True),
    "hard": (False, True),
}


class Method(NamedTuple):
    """A way to train. `build` takes a setting less its rate, and gives a `Loss` or a Pyro ELBO."""

    name: str
    build: Callable[..., Any]
    unbiased: bool
    fewest_draws: int

    def backward(self, vae: Autoencoder, setting: Setting) -> Callable[[Tensor], object]:
        """A function that leaves the gradient of a batch in the parameters."""
        options = {name: value for name, value in setting.items() if name != "rate"}
        lower = self.build(**options)
        if isinstance(lower, ELBO):
            return partial(lower.loss_and_grads, partial(model, vae), partial(guide, vae))
        # An upper layer makes the fewest draws that it can for each of the lower one's.
        upper = self.build(**options | {"draws": self.fewest_draws})
        return lambda x: vae.loss(x, lower, upper).sum().backward()


Entry = tuple[Method, Setting]


class Trainer:
    """A model, its optimizer and its estimator."""

    def __init__(self, vae: Autoencoder, method: Method, setting: Setting) -> None:
        self.vae, self.backward = vae, method.backward(vae, setting)
        self.optimizer = torch.optim.Adam(vae.parameters(), fused=True)

    def step(self, x: Tensor, rate: float) -> None:
        """One step of Adam."""
        self.optimizer.param_groups[0]["lr"] = rate
        self.backward(x)
        self.optimizer.step()
        self.optimizer.zero_grad()


class Result(NamedTuple):
    """What one run reached, in nats for an image. `curve` is the training ELBO along the way."""

    curve: list[float]
    held_out: float
    likelihood: float
    steps: int

    @property
    def train(self) -> float:
        """The final training ELBO."""
        return self.curve[-1]


@dataclass
class Experiment:
    """Runs of one length on one clock. With a `record`, each is saved there and never repeated."""

    digits: Digits
    seconds: float
    clock: Callable[[], float]
    record: Path | None = None

    def race(self, name: str, entries: Sequence[Entry], seed: int) -> list[Result]:
        """A run for each entry. They take short turns, so that all meet the same machine."""
        keys = [
            json.dumps([name, method.name, setting, seed, self.seconds, self.clock.__name__])
            for method, setting in entries
        ]
        results = self._recorded()
        runs = {
            key: self._train(name, *entry, seed)
            for key, entry in zip(keys, entries, strict=True)
            if key not in results
        }
        while runs:
            for key, run in list(runs.items()):
                if (result := next(run)) is not None:
                    results[key] = result
                    del runs[key]
                    self._save(key, result)
        return [results[key] for key in keys]

    def tune(self, name: str, method: Method, start: Setting, goal: str) -> Setting:
        """Climbs the grids by a field of `Result`, until no neighbour is better."""
        scores: dict[str, float] = {}

        def score(setting: Setting) -> float:
            if (key := describe(setting)) not in scores:
                value = getattr(self.race(name, [(method, setting)], TUNING_SEED)[0], goal)
                scores[key] = value if math.isfinite(value) else -math.inf
            return scores[key]

        def better(setting: Setting) -> Iterator[Setting]:
            near = (s for s in neighbours(setting) if s["draws"] >= method.fewest_draws)
            return (s for s in near if score(s) > score(setting))

        while (step := next(better(start), None)) is not None:
            start = step
        return start

    def _train(
        self, name: str, method: Method, setting: Setting, seed: int
    ) -> Iterator[Result | None]:
        """Yields after each turn. The rate falls in a straight line to zero as time runs out."""
        batches = self.digits.batches(seed)
        # Lazy imports are not timed, and neither is scoring.
        Trainer(self.digits.autoencoder(name, seed), method, setting).step(next(batches), 0.0)
        trainer = Trainer(self.digits.autoencoder(name, seed), method, setting)
        curve, steps, used = [], 0, 0.0
        for share in CURVE[-1:] if seed == TUNING_SEED else CURVE:
            while used < share * self.seconds:
                start, end = self.clock() - used, min(used + TURN, share * self.seconds)
                while used < end:
                    trainer.step(next(batches), setting["rate"] * (1 - used / self.seconds))
                    steps, used = steps + 1, self.clock() - start
                yield None
            curve.append(trainer.vae.bounds(self.digits.train, 1)[0])
        images, draws = self.digits.held_out, LIKELIHOOD_DRAWS
        if seed == TUNING_SEED:
            images, draws = images[:TUNING_SIZE], TUNING_SIZE
        yield Result(curve, *trainer.vae.bounds(images, draws), steps)

    def _recorded(self) -> dict[str, Result]:
        if self.record is None or not self.record.exists():
            return {}
        lines = map(json.loads, self.record.read_text().splitlines())
        return {json.dumps(key): Result(*result) for key, result in lines}

    def _save(self, key: str, result: Result) -> None:
        print(f"{key}: {result.train:.1f}, {result.likelihood:.1f}", file=sys.stderr, flush=True)
        if self.record is not None:
            with self.record.open("a") as file:
                print(json.dumps([json.loads(key), result]), file=file)


def neighbours(setting: Setting) -> Iterator[Setting]:
    """The settings one place up or down one grid."""
    for axis, value in setting.items():
        here = GRIDS[axis].index(value)
        for place in (here + 1, here - 1):
            if 0 <= place < len(GRIDS[axis]):
                yield setting | {axis: GRIDS[axis][place]}


def describe(setting: Setting) -> str:
    """A setting in words."""
    words = {"exact_kl": "exact KL", "hard": "hard"}
    return ", ".join(words.get(k) or f"{k} {value:g}" for k, value in setting.items() if value)
