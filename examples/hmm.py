"""A hidden Markov model whose states `fit` sums out; checked against forward-backward.

    stay_k ~ Beta(8, 2),    level_k ~ Normal(0, 3²), in rising order,    noise ~ HalfNormal(2),
    state_t = state_(t-1) with probability stay, and otherwise one of the other two,
    y_t ~ Normal(level_(state_t), noise)

The states are ordinary discrete sites. `fit` sums them out, fits the seven parameters, and then
draws whole paths exactly. The script draws the decoded states, and exits with status 1 unless their
probabilities match those of the forward-backward algorithm at the same parameters, and the true
parameters lie within the posterior.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torch_cvvb as cvvb

TRUTH = {
    "stay": torch.tensor([0.92, 0.9, 0.92]),
    "level": torch.tensor([-2.0, 0.0, 2.0]),
    "noise": torch.tensor(0.7),
}
STATES = 3


def transitions(stay: Tensor) -> Tensor:
    same = torch.eye(STATES)
    return stay[..., None] * same + (1 - stay[..., None]) * (1 - same) / (STATES - 1)


def model(y: Tensor) -> None:
    stay = pyro.sample("stay", dist.Beta(8.0, 2.0).expand([STATES]).to_event(1))
    rising = dist.ImproperUniform(dist.constraints.ordered_vector, (), (STATES,))
    level = pyro.sample("level", rising)
    pyro.factor("level_prior", dist.Normal(0.0, 3.0).log_prob(level).sum())
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    moves, chances = transitions(stay), torch.ones(STATES)
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state{t}", dist.Categorical(chances), infer={"enumerate": "parallel"})
        pyro.sample(f"y{t}", dist.Normal(level[state], noise), obs=y[t])
        chances = moves[state]


def simulate(length: int) -> tuple[Tensor, Tensor]:
    pyro.set_rng_seed(0)
    moves, states = transitions(TRUTH["stay"]), [torch.tensor(0)]
    while len(states) < length:
        states.append(dist.Categorical(moves[states[-1]]).sample())
    path = torch.stack(states)
    return path, dist.Normal(TRUTH["level"][path], TRUTH["noise"]).sample()


def forward_backward(y: Tensor, draws: dict[str, Tensor]) -> Tensor:
    """The probability of each state at each time, averaged over draws of the parameters."""
    moves = transitions(draws["stay"]).log()  # (draws, from, to)
    fits = dist.Normal(draws["level"], draws["noise"][:, None]).log_prob(y[:, None, None])
    past, future = [fits[0]], [torch.zeros_like(fits[0])]
    for t in range(1, len(y)):
        past.append((past[-1][:, :, None] + moves).logsumexp(1) + fits[t])
        future.append((moves + (fits[-t] + future[-1])[:, None]).logsumexp(2))
    return (torch.stack(past) + torch.stack(future[::-1])).softmax(-1).mean(1)


def draw(y: Tensor, path: Tensor, chances: Tensor, level: Tensor, file: Path) -> None:
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(9, 4), height_ratios=[3, 1], layout="constrained"
    )
    time, colours = range(len(y)), [f"C{state}" for state in range(STATES)]
    top.step(time, TRUTH["level"][path], "0.75", where="mid", linewidth=4, label="true level")
    top.step(time, level[chances.argmax(1)], "k", where="mid", linewidth=1, label="decoded level")
    top.scatter(time, y, 14, [colours[state] for state in chances.argmax(1)], zorder=3)
    top.set(ylabel="y", xlim=(0, len(y) - 1))
    top.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    bottom.stackplot(time, chances.T, colors=colours, step="mid")
    bottom.set(xlabel="time", ylabel="P(state)", ylim=(0, 1))
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a shorter series")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", type=Path, default=Path("runs/hmm.png"), help="where to draw")
    args = parser.parse_args()
    path, y = simulate(50 if args.quick else 150)

    posterior = cvvb.fit(model, y, seed=args.seed, progress=False)
    draws = posterior.sample(2000)
    paths = torch.stack([draws[f"state{t}"] for t in range(len(y))], 1)
    chances = torch.nn.functional.one_hot(paths, STATES).float().mean(0)
    draw(y, path, chances, draws["level"].mean(0), args.picture)

    print(posterior)
    error = (chances - forward_backward(y, draws)).abs().max()
    shift = max(((draws[n].mean(0) - x) / draws[n].std(0)).abs().max() for n, x in TRUTH.items())
    print(f"States decoded correctly: {(chances.argmax(1) == path).float().mean():.0%}")
    print(f"Largest error of a state's probability: {error:.3f} (limit 0.05)")
    print(f"Farthest true parameter from its posterior mean: {shift:.1f} sd (limit 3.5)")
    print(f"The picture is in {args.picture}")
    if not (error < 0.05 and shift < 3.5):
        sys.exit("FAILED: the fit misses the exact posterior.")
    print("Passed.")


if __name__ == "__main__":
    main()
