"""Shows draws from a posterior: as data, a table or a plot."""

import html
import importlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..program.model.sites import Tensors
from .sampling import NUMBERS_AT_ONCE

__all__ = ["cells", "figure", "html_table", "optional", "quantiles_of", "statistics", "table"]

Shapes = Mapping[str, torch.Size]
# Figures that describe a whole site, as {column: {site: number}}.
Measures = Mapping[str, Mapping[str, float]]

_QUANTILES = (0.05, 0.5, 0.95)
_COLUMNS = ("mean", "sd", *(f"{100 * level:g}%" for level in _QUANTILES))
_FORMATS = {"ess": ",.0f", "r_hat": ".3f"}  # other measures get two decimals
_PANELS = 11


def statistics(draws: Tensors, shapes: Shapes, measures: Measures) -> dict[str, dict[str, float]]:
    """``{column: {label: number}}``. ``draws`` holds the first entries of each flattened site."""
    found: dict[str, dict[str, float]] = {column: {} for column in (*_COLUMNS, *measures)}
    for name, x in draws.items():
        if not x.numel():
            continue
        labels = list(itertools.islice(_labels(name, shapes[name]), x.size(1)))
        parts = []
        for part in x.split(max(1, NUMBERS_AT_ONCE // len(x)), 1):
            part = part.double()
            parts.append(torch.stack([part.mean(0), part.std(0), *quantiles_of(part, _QUANTILES)]))
        for column, numbers in zip(_COLUMNS, torch.cat(parts, 1).tolist(), strict=True):
            found[column].update(zip(labels, numbers, strict=True))
        for column, by_site in measures.items():
            found[column].update(dict.fromkeys(labels, float(by_site.get(name, math.nan))))
    return found


def quantiles_of(draws: Tensor, levels: Sequence[float]) -> Tensor:
    """For each level, the draw of that rank in every entry. It has the draws' dtype."""
    ranks = [min(int(level * len(draws)), len(draws) - 1) for level in levels]
    return draws.sort(0).values[ranks]


def cells(draws: Tensors, shapes: Shapes, measures: Measures) -> list[list[str]]:
    """The :func:`statistics` as text under a heading. A site's measures are in its first row."""
    measures = {column: by_site for column, by_site in measures.items() if by_site}
    columns = (*_COLUMNS, *measures)
    rows = [["", *columns]]
    for name, x in draws.items():
        found = statistics({name: x}, shapes, {})
        for place, (label, sd) in enumerate(found["sd"].items()):
            rows.append([label, *(_number(found[column][label], sd) for column in _COLUMNS)])
            for column, by_site in () if place else measures.items():
                spec = _FORMATS.get(column, ".2f")
                rows[-1].append(format(by_site[name], spec) if name in by_site else "")
        if (left := shapes[name].numel() - x.size(1)) > 0:
            rows.append([f"({left:,} more)"])
    return [row + [""] * (1 + len(columns) - len(row)) for row in rows]


def table(rows: list[list[str]]) -> str:
    """:func:`cells` in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *numbers in rows:
        padded = (cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def html_table(paragraphs: list[str], rows: list[list[str]]) -> str:
    """Some paragraphs and then :func:`cells`, for a notebook."""

    def row(texts: list[str], tag: str) -> str:
        label, *numbers = map(html.escape, texts)
        return f"<tr><th>{label}</th>{''.join(f'<{tag}>{n}</{tag}>' for n in numbers)}</tr>"

    text = "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in paragraphs)
    body = "".join(row(texts, "td") for texts in rows[1:])
    return f"{text}<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def figure(history: Sequence[float], draws: Tensors, shapes: Shapes, note: str = "") -> Any:
    """The ELBO step by step, and histograms of the first few coordinates of each site."""
    pyplot = optional("matplotlib.pyplot", "plot")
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
    if note:
        result.suptitle(note)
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


def _central(column: Tensor) -> Tensor:
    column = column.double()
    low, high = column.quantile(column.new_tensor([0.002, 0.998]))
    return column[(low <= column) & (column <= high)]


def _labels(name: str, shape: torch.Size) -> Iterator[str]:
    for index in itertools.product(*map(range, shape)):
        yield f"{name}[{', '.join(map(str, index))}]" if index else str(name)


def _number(value: float, sd: float) -> str:
    """The value, rounded at the third significant digit of its standard deviation."""
    if not (math.isfinite(value) and math.isfinite(sd) and sd > 0):
        return f"{value:.4g}"
    place = math.floor(math.log10(sd)) - 2
    if -6 <= place <= 3 and abs(value) < 1e9:
        return f"{value:z.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 1), 15)}e}"


def optional(module: str, extra: str) -> ModuleType:
    """Imports a module that comes with an extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is optional. Run: pip install {package}\n"
            f'or, in a clone of torch_cvvb: pip install ".[{extra}]"'
        ) from error
