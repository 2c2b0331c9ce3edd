"""What the benchmarks share: the reference posteriors, Adam's schedule, and tables."""

import argparse
import importlib
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pyro
import torch

Model = Callable[[], Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the ``--posteriors`` option."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--posteriors",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared" / "posteriors",
        help="a folder with models.py, referee.py and posteriordb's files in data/",
    )
    return result


class Posteriors:
    """The models, data and referee in a folder outside the project."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "models.py").is_file():
            sys.exit(f"There is no models.py in {folder}. Name the folder with --posteriors.")
        sys.path.insert(0, str(folder))
        self.folder = folder
        self.models, self.referee = map(importlib.import_module, ("models", "referee"))

    def load(self, name: str) -> tuple[Model, dict[str, Any], dict[str, Any]]:
        """The model, its data and its reference moments, in the default dtype."""
        data, reference = self.referee.load(self.folder / "data", name)
        return (self.models.MODELS | self.models.UNREFEREED)[name](data), data, reference


def adam_svi(model: Model, guide: Any, rate: float, steps: int, decay: float) -> pyro.infer.SVI:
    """Pyro's SVI with Adam, whose rate falls by the factor ``decay`` over the steps."""
    pyro.clear_param_store()
    options = {"lr": rate, "lrd": decay ** (-1 / steps), "clip_norm": torch.inf}
    return pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam(options), pyro.infer.Trace_ELBO())


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """A call's result, and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, row by row as they arrive."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def report(targets: dict[str, bool]) -> None:
    """Says which targets hold, and exits with status 1 if any does not."""
    print()
    for target, holds in targets.items():
        print(f"{'holds' if holds else 'MISSED'}: {target}")
    sys.exit(0 if all(targets.values()) else 1)
