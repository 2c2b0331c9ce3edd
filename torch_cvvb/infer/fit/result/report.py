"""Shows draws from a posterior: as a table, a plot, or ArviZ data."""

import importlib
import itertools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ...program.sites import Tensors

__all__ = ["figure", "inference_data", "table"]

_QUANTILES = (0.05, 0.5, 0.95)
_PANELS = 11


def table(draws: Tensors, shapes: dict[str, torch.Size]) -> str:
    """A row of moments and quantiles for each column of ``draws``: the first of each site."""
    rows = [["", "mean", "sd", *(f"{100 * level:g}%" for level in _QUANTILES)]]
    for name, x in draws.items():
        x = x.double()
        spreads = x.std(0)
        columns = torch.cat(
            [x.mean(0)[None], spreads[None], x.quantile(x.new_tensor(_QUANTILES), 0)]
        )
        for label, numbers in zip(_labels(name, shapes[name]), columns.T.tolist(), strict=False):
            rows.append([label, *(_number(number, numbers[1]) for number in numbers)])
        if (left := shapes[name].numel() - x.size(1)) > 0:
            rows.append([f"({left:,} more)", *[""] * (2 + len(_QUANTILES))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def figure(history: Sequence[float], draws: Tensors, shapes: dict[str, torch.Size]) -> Any:
    """The ELBO step by step, and histograms of the first few coordinates of each site."""
    pyplot = _optional("matplotlib.pyplot", "plot")
    ranked = [
        (rank, order, label, column)
        for order, (name, x) in enumerate(draws.items())
        for rank, (label, column) in enumerate(zip(_labels(name, shapes[name]), x.T, strict=False))
    ]
    shown = sorted(sorted(ranked, key=lambda item: item[:2])[:_PANELS], key=lambda item: item[1])
    columns = min(4, len(shown) + 1)
    rows = math.ceil((len(shown) + 1) / columns)
    result, axes = pyplot.subplots(
        rows, columns, figsize=(3 * columns, 2.4 * rows), layout="constrained", squeeze=False
    )
    first, *rest = axes.flat
    best = max(history, default=0.0)
    first.plot(range(1, len(history) + 1), [best - elbo for elbo in history], marker=".")
    first.set_yscale("symlog", linthresh=0.1)
    first.set(title="Convergence", xlabel="step", ylabel="nats below the best ELBO")
    first.set_ylim(bottom=0)
    for axis, (_, _, label, column) in zip(rest, shown, strict=False):
        axis.hist(_central(column).tolist(), bins=40, density=True)
        axis.set(title=label, yticks=[])
    for axis in rest[len(shown) :]:
        axis.remove()
    return result


def inference_data(draws: Tensors) -> Any:
    """The draws as one chain of an ``arviz.InferenceData``."""
    arviz = _optional("arviz", "arviz")
    return arviz.from_dict(posterior={name: x[None].cpu().numpy() for name, x in draws.items()})


def _central(column: Tensor) -> Tensor:
    column = column.double()
    low, high = column.quantile(column.new_tensor([0.002, 0.998]))
    return column[(low <= column) & (column <= high)]


def _labels(name: str, shape: torch.Size) -> Iterator[str]:
    for index in itertools.product(*map(range, shape)):
        yield f"{name}[{', '.join(map(str, index))}]" if index else name


def _number(value: float, spread: float) -> str:
    """To the precision that the spread deserves: three of its digits."""
    if not (math.isfinite(value) and math.isfinite(spread) and spread > 0):
        return f"{value:.4g}"
    place = math.floor(math.log10(spread)) - 2
    if -6 <= place <= 3 and abs(value) < 1e9:
        return f"{value:z.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is optional. Run: pip install {package}\n"
            f'or, in a clone of torch_cvvb: pip install ".[{extra}]"'
        ) from error
