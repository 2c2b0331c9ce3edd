"""Two networks trained by VariationalAdam and by Adam, with their predictive bands and calibration.

The first fits a curve to simulated points that leave a gap. The second classifies scikit-learn's
8 × 8 digits from 300 examples. The training loops differ in the optimizer and in one `with` block.
A prediction averages the likelihood over draws of the weights.

A factorised Gaussian gives the curve a band of about even width. Unlike the true posterior's, it
hardly widens in the gap or beyond the data, so do not trust it to extrapolate.
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributions import Categorical, Normal

import torch_cvvb as cvvb

NOISE, BATCH, DRAWS = 0.2, 50, 200
PRIOR_SCALE = 3.0  # with so few rows, the default of 1 leaves the classifier underconfident
COLOURS = {"Adam": "tab:orange", "VariationalAdam": "tab:blue"}


def normal(output: Tensor) -> Normal:
    return Normal(output[..., 0], NOISE)


def categorical(output: Tensor) -> Categorical:
    return Categorical(logits=output)


def train_and_predict(name, net, likelihood, x, y, new_x, steps) -> Tensor:
    """The network's outputs at new inputs, for each draw of its weights."""
    if name == "Adam":
        optimizer, sampled = torch.optim.Adam(net.parameters(), lr=0.01), nullcontext
    else:
        optimizer = cvvb.optim.VariationalAdam(
            net.parameters(), num_data=len(x), lr=0.01, prior_scale=PRIOR_SCALE
        )
        sampled = optimizer.sampled
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(x), (steps, BATCH)):
        optimizer.zero_grad()
        with sampled():
            (-likelihood(net(x[rows])).log_prob(y[rows]).mean()).backward()
        optimizer.step()
        schedule.step()
    outputs = []
    with torch.no_grad():
        for _ in range(1 if name == "Adam" else DRAWS):
            with sampled():
                outputs.append(net(new_x))
    return torch.stack(outputs)


def perceptron(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 50), nn.Tanh(), nn.Linear(50, outputs))


def draw_bands(axes, steps: int) -> None:
    x = torch.cat([-2 + 1.5 * torch.rand(100, 1), 0.5 + 1.5 * torch.rand(100, 1)])
    y = (2 * x[:, 0]).sin() + NOISE * torch.randn(len(x))
    grid = torch.linspace(-3, 3, 200)
    for ax, (name, colour) in zip(axes, COLOURS.items(), strict=True):
        outputs = train_and_predict(name, perceptron(1, 1), normal, x, y, grid[:, None], steps)
        curves, new_y = outputs[..., 0], normal(outputs).sample((4000 // len(outputs),))
        for draws, alpha, label in (
            (new_y.flatten(0, 1), 0.2, "a new point"),
            (curves, 0.4, "curve"),
        ):
            if len(draws) > 1:
                band = draws.quantile(torch.tensor([0.05, 0.95]), dim=0)
                ax.fill_between(grid, *band, color=colour, alpha=alpha, lw=0, label=f"90%: {label}")
        ax.plot(grid, curves.mean(0), color=colour)
        ax.plot(grid, (2 * grid).sin(), "k:", label="truth")
        ax.plot(x[:, 0], y, "k.", markersize=2)
        ax.set(title=name, xlabel="x", ylabel="y", ylim=(-2.5, 2))
        ax.legend(loc="lower left", fontsize=9, frameon=False)


def draw_calibration(ax, steps: int) -> None:
    images, labels = load_digits(return_X_y=True)
    x, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)
    train, test = torch.randperm(len(x)).split([300, len(x) - 300])
    ax.plot([0.4, 1], [0.4, 1], "k:", label="calibrated")
    for name, colour in COLOURS.items():
        net = perceptron(64, 10)
        outputs = train_and_predict(name, net, categorical, x[train], y[train], x[test], steps)
        predictive = Categorical(outputs.softmax(-1).mean(0))
        confidence, guess = predictive.probs.max(-1)
        right, nll = (guess == y[test]).float(), -predictive.log_prob(y[test]).mean()
        print(
            f"{name:>15}: held-out NLL {nll:.3f}, accuracy {right.mean():.3f}, "
            f"mean confidence {confidence.mean():.3f}"
        )
        bins = confidence.argsort().split(75)  # of equal counts, and so about equally precise
        points = [[values[rows].mean() for rows in bins] for values in (confidence, right)]
        ax.plot(*points, "o-", color=colour, markersize=4, label=f"{name}, NLL {nll:.2f}")
    ax.set(title="Held-out digits", xlabel="confidence", ylabel="share that is right")
    ax.legend(loc="lower right", fontsize=9, frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="train for fewer steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--picture", type=Path, default=Path("runs/bayesian_network.png"), help="where to draw"
    )
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    steps = 100 if args.quick else 2000

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    draw_bands(axes[:2], steps)
    draw_calibration(axes[2], steps)
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=90)
    print(f"Wrote {args.picture}")


if __name__ == "__main__":
    main()
