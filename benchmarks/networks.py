"""VariationalAdam against IVON, Adam and AdamW: held-out likelihood, calibration, time and memory.

Every method trains for the same steps, with a cosine schedule. Its settings are found by coordinate
search on the validation rows, with one seed: all that matter for the peers, and only the rate for
ours. The table is the mean over three other seeds. It needs `pip install ivon-opt`.
"""

import argparse
import contextlib
import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import ivon
import torch
from harness import Table, conclude
from network_problems import PROBLEMS, Problem, calibration_error, negative_log_likelihood
from torch import Tensor, nn

import torch_cvvb as cvvb

OURS = "VariationalAdam"
DRAWS = 32  # for each prediction
RATES = [1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0]
# Each setting's grid, and where the search starts. IVON's ess is in units of the number of rows.
GRIDS: dict[str, dict[str, tuple[list[float], float]]] = {
    OURS: {"lr": (RATES, 0.01)},
    "IVON": {
        "lr": (RATES, 0.3),
        "hess_init": ([0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0], 0.3),
        "ess": ([0.1, 0.3, 1, 3, 10, 30, 100, 1000], 1),
        "weight_decay": ([1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3], 3e-4),
        "beta2": ([0.99, 0.999, 0.99999], 0.99999),
        "clip_radius": ([0.01, 0.1, math.inf], math.inf),
    },
    "Adam": {"lr": (RATES, 0.003)},
    "AdamW": {
        "weight_decay": ([0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0], 0.1),
        "lr": (RATES, 0.01),
    },
}
Settings = dict[str, float]
# What the search found, in the order of each method's grids. A quick run uses these.
FOUND = {
    "MLP": {
        OURS: [0.03],
        "IVON": [1.0, 1.0, 0.3, 1e-3, 0.999, math.inf],
        "Adam": [0.003],
        "AdamW": [1.0, 0.01],
    },
    "convolutional": {
        OURS: [0.01],
        "IVON": [1.0, 0.3, 0.3, 3e-4, 0.99999, math.inf],
        "Adam": [0.003],
        "AdamW": [0.3, 0.03],
    },
    "regression": {
        OURS: [0.001],
        "IVON": [0.1, 3.0, 1, 0.1, 0.999, math.inf],
        "Adam": [0.001],
        "AdamW": [3.0, 0.001],
    },
}


class Run:
    """One network with one optimizer."""

    def __init__(self, problem: Problem, method: str, settings: Settings, seed: int) -> None:
        torch.manual_seed(seed)
        self.problem, self.seed, self.net = problem, seed, problem.network()
        self.x, self.y = problem.data()["train"]
        parameters, rows = self.net.parameters(), len(self.x)
        self.training: Callable[[], Any] = contextlib.nullcontext
        self.predicting, self.draws = self.training, 1
        if method == OURS:
            self.optimizer = cvvb.optim.VariationalAdam(parameters, rows, **settings)
            self.training = self.predicting = self.optimizer.sampled
            self.draws = DRAWS
        elif method == "IVON":
            self.optimizer = ivon.IVON(parameters, **settings | {"ess": settings["ess"] * rows})
            self.training = functools.partial(self.optimizer.sampled_params, train=True)
            self.predicting, self.draws = self.optimizer.sampled_params, DRAWS
        else:
            self.optimizer = getattr(torch.optim, method)(parameters, **settings)

    def step(self, rows: Tensor) -> Tensor:
        self.optimizer.zero_grad()
        with self.training():
            loss = -self.problem.likelihood(self.net(self.x[rows])).log_prob(self.y[rows]).mean()
            loss.backward()
        self.optimizer.step()
        return loss

    def train(self) -> "Run":
        order = torch.Generator().manual_seed(self.seed)
        epochs = (torch.randperm(len(self.x), generator=order) for _ in range(self.problem.epochs))
        batches = [rows for epoch in epochs for rows in epoch.split(self.problem.batch)]
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, len(batches))
        for rows in batches:
            if not self.step(rows).isfinite():
                break
            schedule.step()
        return self

    @torch.no_grad()
    def scores(self, part: str) -> tuple[float, float]:
        """The negative log likelihood and the calibration error."""
        (x, y), outputs = self.problem.data()[part], []
        for _ in range(self.draws):
            with self.predicting():
                outputs.append(self.net(x))
        draws = self.problem.likelihood(torch.stack(outputs))
        return negative_log_likelihood(draws, y), calibration_error(draws, y)


def found_before(name: str, method: str) -> Settings:
    return dict(zip(GRIDS[method], FOUND[name][method], strict=True))


def tuned(problem: Problem, method: str) -> tuple[Settings, int]:
    """Settings that no neighbour on the grid beats, and how many were tried."""

    @functools.cache
    def loss(*items: tuple[str, float]) -> float:
        return Run(problem, method, dict(items), seed=0).train().scores("validation")[0]

    best, last = {name: start for name, (_, start) in GRIDS[method].items()}, None
    while best != last:
        last = best
        for name, (grid, _) in GRIDS[method].items():
            for direction in (1, -1):
                while 0 <= (index := grid.index(best[name]) + direction) < len(grid):
                    other = best | {name: grid[index]}
                    if loss(*other.items()) >= loss(*best.items()):
                        break
                    best = other
    return best, loss.cache_info().currsize


def accuracy(names: list[str], methods: list[str], quick: bool) -> Table:
    columns = "test NLL", "calibration error", "shifted NLL", "shifted calibration error"
    table = Table("Held-out scores", "network", "optimizer", *columns, "settings", "tried")
    for name in names:
        problem, found = PROBLEMS[name], {}
        for method in methods:
            settings, tried = (found_before(name, method), 0) if quick else tuned(problem, method)
            runs = [Run(problem, method, settings, seed).train() for seed in (1, 2, 3)]
            scores = torch.tensor([run.scores("test") + run.scores("shifted") for run in runs])
            found[method] = scores.mean(0).tolist()
            cells = [f"{score:.3f}" for score in found[method]]
            cells[0] += f" ± {scores[:, 0].std() / len(runs) ** 0.5:.3f}"
            listed = ", ".join(f"{key} {value:g}" for key, value in settings.items())
            table.add(name, method, *cells, listed, tried)
            print(table.lines[-1], flush=True)
        for peer in found.keys() - {OURS} if OURS in found else ():
            for index, column in enumerate(columns if peer == "AdamW" else columns[:1]):
                kind = "aim" if peer == "AdamW" else "must"
                target = f"{kind}, {name}: {column} at most {peer}'s"
                table.targets[target] = found[OURS][index] <= found[peer][index]
    return table


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)
    elif type(value).__module__.startswith("torch_cvvb"):
        yield from tensors_in(vars(value))


def held(run: Run) -> int:
    """The bytes that an optimizer holds between backward and step, less scalars."""
    run.optimizer.zero_grad()
    with run.training():
        run.net(run.x[:1]).sum().backward()
    tensors = {x for x in tensors_in(vars(run.optimizer)) if not isinstance(x, nn.Parameter)}
    storages = {x.untyped_storage().data_ptr(): x.untyped_storage() for x in tensors if x.dim()}
    return sum(storage.nbytes() for storage in storages.values())


def cost(names: list[str]) -> Table:
    """Whole training steps, forward and backward included, in turns of five."""
    columns = "Adam, ms", "ours over Adam", "IVON over Adam", "our memory over Adam's", "IVON's"
    table = Table("A step's CPU time, and the optimizer's memory", "network", *columns)
    for name in names:
        problem = PROBLEMS[name]
        runs = {m: Run(problem, m, found_before(name, m), seed=0) for m in ("Adam", OURS, "IVON")}
        times: dict[str, list[float]] = {method: [] for method in runs}
        for _ in range(80):
            for method, run in runs.items():
                batches = torch.randint(len(run.x), (5, problem.batch))
                start = time.process_time()
                for rows in batches:
                    run.step(rows)
                times[method].append((time.process_time() - start) / len(batches))
        adam = statistics.median(times["Adam"])
        ours, peer = (  # ratios within a turn, in which the machine's load is about the same
            statistics.median(a / b for a, b in zip(times[method], times["Adam"], strict=True))
            for method in (OURS, "IVON")
        )
        memory = [held(run) for run in runs.values()]
        table.targets[f"must, {name}: a step under IVON's time"] = ours < peer
        table.add(
            name,
            f"{1000 * adam:.2f}",
            table.judged(f"aim, {name}: time over Adam's", ours, 1.2),
            f"{peer:.2f}",
            table.judged(f"must, {name}: memory over Adam's", memory[1] / memory[0], 2),
            f"{memory[2] / memory[0]:.3g}",
        )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use an earlier search's settings")
    parser.add_argument("--networks", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=GRIDS, default=list(GRIDS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    conclude(accuracy(args.networks, args.methods, args.quick), cost(args.networks))


if __name__ == "__main__":
    main()
