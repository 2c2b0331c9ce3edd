"""What the benchmarks share: their options, Adam's schedule, and tables."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pyro
import torch

Model = Callable[[], Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the ``--posteriordb`` option."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--posteriordb",
        type=Path,
        default=os.environ.get("POSTERIORDB"),
        help="a clone of github.com/stan-dev/posteriordb (default: the variable POSTERIORDB)",
    )
    return result


def adam_svi(
    model: Model, guide: Any, rate: float, steps: int, decay: float, elbo: Any = None
) -> pyro.infer.SVI:
    """Pyro's SVI with Adam, whose rate falls by the factor ``decay`` over the steps."""
    pyro.clear_param_store()
    options = {"lr": rate, "lrd": decay ** (-1 / steps), "clip_norm": torch.inf}
    elbo = elbo or pyro.infer.Trace_ELBO()
    return pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam(options), elbo)


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """A call's result, and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def peak_gigabytes() -> float:
    """The most memory that this process has held. It needs POSIX."""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def pair(errors: Iterable[float]) -> str:
    """The errors in the mean and in the log sd, for a table."""
    return ", ".join(f"{error:.2f}" if error < 100 else f"{error:.0f}" for error in errors)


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


class Table:
    """Rows of Markdown, and whether each target in them holds."""

    def __init__(self, title: str, *header: str) -> None:
        self.lines = [f"### {title}", ""]
        self.targets: dict[str, bool] = {}
        self.add(*header)
        self.add(*["---"] * len(header))

    def add(self, *cells: object) -> None:
        self.lines.append("| " + " | ".join(map(str, cells)) + " |")

    def judged(self, what: str, value: float, target: float | None, at_least: bool = False) -> str:
        """A figure, whose target is noted if it has one."""
        if target is not None:
            bound = f"{'at least' if at_least else 'at most'} {target}"
            self.targets[f"{what} {bound}"] = value >= target if at_least else value <= target
        return figure(value)


def figure(value: float) -> str:
    """Three digits, for a table."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def conclude(*tables: Table) -> None:
    """Prints the tables, and reports on their targets."""
    print("\n\n".join("\n".join(table.lines) for table in tables))
    report({what: holds for table in tables for what, holds in table.targets.items()})
