"""The table and the figures that a run leaves behind."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .data import Data
from .model import VAE

__all__ = ["write_outputs"]

History = Sequence[Mapping[str, float]]

SHOWN = 12  # Examples in each panel.
BOUNDS = {
    "train_elbo": "training ELBO",
    "held_out_elbo": "held-out ELBO",
    "held_out_likelihood": "held-out likelihood (importance-weighted)",
}


@torch.no_grad()
def write_outputs(folder: Path, vae: VAE, data: Data, history: History) -> None:
    """Writes history.csv, curves.png, reconstructions.png and samples.png."""
    with (folder / "history.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(history[0]))
        writer.writeheader()
        writer.writerows(history)
    _curves(history, f"VAE with {vae.latent.capitalize()} latents").savefig(folder / "curves.png")

    x = data.held_out[:SHOWN]
    decoded = vae.likelihood(vae.posterior(x).sample()).mean
    panels = {"Held-out examples": x, "Mean of p(x | z), for one z from q(z | x)": decoded}
    _pictures(panels, data.shape).savefig(folder / "reconstructions.png")

    dreamed = vae.likelihood(vae.prior().sample((3 * SHOWN,)))
    panels = {"Mean of p(x | z), for z from the prior": dreamed.mean}
    panels["A draw of x from each"] = dreamed.sample()
    _pictures(panels, data.shape).savefig(folder / "samples.png")


def _curves(history: History, title: str) -> Figure:
    figure = Figure(figsize=(11, 4), dpi=120, layout="constrained")
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    columns = {name: [row[name] for row in history] for name in history[0]}
    for name, values in columns.items():
        if name in BOUNDS:
            left.plot(columns["seconds"], values, ".-", label=BOUNDS[name])
        elif name.startswith("variance_"):
            right.plot(columns["seconds"], values, ".-", label=name.removeprefix("variance_"))
    left.set(title="Learning curves (higher is better)", ylabel="nats for an example")
    right.set(title="Encoder's gradient, at the same weights", ylabel="variance", yscale="log")
    for axes in (left, right):
        axes.set_xlabel("wall time in training (s)")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def _pictures(panels: Mapping[str, Tensor], shape: tuple[int, ...]) -> Figure:
    """Images go side by side. Examples that are not images are the rows of a matrix."""
    are_images = len(shape) == 2
    sheets = [_tile(rows, shape) if are_images else rows for rows in panels.values()]
    height = min(9 * sheets[0].shape[0] / sheets[0].shape[1], 4) if are_images else 2.5
    figure = Figure(figsize=(9, len(panels) * (height + 0.4)), dpi=120, layout="constrained")
    for axes, title, sheet in zip(figure.subplots(len(panels)), panels, sheets, strict=True):
        axes.imshow(sheet.numpy(force=True), "gray_r", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title)
        if are_images:
            axes.set_axis_off()
        else:
            axes.set(aspect="auto", xlabel="feature", ylabel="example")
            axes.locator_params(integer=True)
    return figure


def _tile(rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    padded = torch.nn.functional.pad(rows.unflatten(1, shape), (1, 1, 1, 1))
    return torch.cat([torch.cat(list(line), 1) for line in padded.split(SHOWN)])
