"""A logistic regression whose rows are split over processes.

    torchrun --standalone --nproc-per-node 2 examples/sharded.py

Each rank passes its own rows. The first rank then fits all the rows alone, and checks that the
answers agree. Started without torchrun, the script is a group of one.
"""

import argparse
import os

import pyro
import pyro.distributions as dist
import torch
import torch.distributed as distributed

import torch_cvvb as cvvb


def model(X: torch.Tensor, y: torch.Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(0.0, 2.5).expand([X.size(1)]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer rows")
    rows = 2000 if parser.parse_args().quick else 200_000
    if "RANK" in os.environ:
        distributed.init_process_group("gloo")
    else:
        distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    rank, size = distributed.get_rank(), distributed.get_world_size()

    torch.manual_seed(0)
    X = torch.randn(rows, 4)
    y = dist.Bernoulli(logits=X @ torch.tensor([1.0, -2.0, 0.5, 0.0])).sample()
    shard = X[rank::size], y[rank::size]
    posterior = cvvb.fit(model, *shard, seed=0, process_group=distributed.group.WORLD)
    distributed.destroy_process_group()

    if rank == 0:
        posterior.summary()
        alone = cvvb.fit(model, X, y, seed=0, progress=False).sample(4000)["beta"]
        gap = ((posterior.sample(4000)["beta"].mean(0) - alone.mean(0)) / alone.std(0)).abs().max()
        print(f"\nLargest gap to the one-process fit: {gap:.3f} standard deviations")
        raise SystemExit(0 if gap < 0.1 else 1)


if __name__ == "__main__":
    main()
