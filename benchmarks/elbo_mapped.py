"""Four mapped particles against `Trace_ELBO`'s loop, on autoencoders with linear networks.

A linear network is the hardest case, since the map then saves the least. Prints a Markdown table of
CPU times on one thread, and exits with status 1 if the map is ever the dearer.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median

import harness
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import ELBO, Trace_ELBO
from torch import Tensor, nn

from torch_cvvb import TraceCV_ELBO

PARTICLES, PIXELS, WARM_UP = 4, 784, 3
# From a tensor with a row for each image, the latents' distribution.
FAMILIES: dict[str, Callable[[Tensor], dist.Distribution]] = {
    "Bernoulli": lambda h: dist.Bernoulli(logits=h).to_event(1),
    "one-hot": lambda h: dist.OneHotCategorical(logits=h.unflatten(-1, (-1, 10))).to_event(1),
    "Normal": lambda h: dist.Normal(h, 1.0).to_event(1),
}
SIZES = [(100, 20), (100, 200), (400, 50)]  # Images in a batch, and inputs of the decoder.


def ratio(family: Callable, batch: int, size: int, turns: int) -> float:
    """The median, over the turns, of our gradient's time over Pyro's."""
    pyro.clear_param_store()
    encoder, decoder = nn.Linear(PIXELS, size), nn.Linear(size, PIXELS)
    x = torch.rand(batch, PIXELS).lt_(0.2)

    def model() -> None:
        with pyro.plate("images", batch):
            z = pyro.sample("z", family(torch.zeros(size))).flatten(1)
            logits = pyro.module("decoder", decoder)(z)
            pyro.sample("x", dist.Bernoulli(logits=logits).to_event(1), obs=x)

    def guide() -> None:
        with pyro.plate("images", batch):
            pyro.sample("z", family(pyro.module("encoder", encoder)(x)))

    def seconds(elbo: ELBO) -> float:
        start = time.process_time()
        elbo.loss_and_grads(model, guide)
        return time.process_time() - start

    ours, theirs = TraceCV_ELBO(PARTICLES), Trace_ELBO(PARTICLES)
    return median([seconds(ours) / seconds(theirs) for _ in range(WARM_UP + turns)][WARM_UP:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9, help="timed steps of each method")
    turns = parser.parse_args().turns
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    columns = [f"{batch} images, {size} inputs" for batch, size in SIZES]
    table = harness.Table("Time over that of the loop", "latents", *columns)
    for name, family in FAMILIES.items():
        cells = [
            table.judged(f"{name}, {column}: time over the loop's", ratio(family, *size, turns), 1)
            for column, size in zip(columns, SIZES, strict=True)
        ]
        table.add(name, *cells)
    harness.conclude(table)


if __name__ == "__main__":
    main()
