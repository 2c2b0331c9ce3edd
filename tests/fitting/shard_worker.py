"""One rank of test_shards.py. It writes what it saw as JSON, and then rank 1 dies mid-fit."""

import json
import os
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
import torch.distributed as distributed

import torch_cvvb as cvvb
from torch_cvvb.program.model import subsampling


def data(rows):
    return 4 + torch.randn(rows, generator=torch.Generator().manual_seed(0))


def model(y, batch=None):
    """Both priors are strong, so that counting either twice would show."""
    mean = pyro.sample("mean", dist.Normal(0.0, 0.3))
    pyro.factor("second_prior", -4 * mean**2)
    flag = pyro.sample("flag", dist.Bernoulli(0.2))
    shift = pyro.param("shift", torch.randn(()))
    pyro.factor("anchor", -50 * shift**2)
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(mean + shift + 0.02 * flag, 1.0), obs=y[rows])


def describe(posterior):
    torch.manual_seed(0)
    draws = posterior.sample(20_000)
    moments = [draws["mean"].mean(), draws["mean"].std(), draws["flag"].mean(), pyro.param("shift")]
    return [posterior.elbo, *(moment.item() for moment in moments)]


def sorted_rows(rows):
    """Sorted by the outcome, so that no shard is like another."""
    x = torch.randn(rows, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    x[:, 2] += x[:, 0] - x[:, 1]
    return x[x[:, 2].argsort()]


def regression(table):
    beta = pyro.sample("beta", dist.Normal(table.new_zeros(2), 10.0).to_event(1))
    with pyro.plate("rows", len(table), subsample_size=100) as rows:
        pyro.sample("y", dist.Normal(table[rows, :2] @ beta, 1.0), obs=table[rows, 2])


def visits(rows):
    """A time and a reading in each row. Sorted by time, so each shard sees a part of the series."""
    time = torch.arange(rows) * 220 // rows
    return torch.stack([time, (time / 20).sin() + data(rows)], 1).double()


def series(table):
    level = pyro.sample("level", dist.Normal(table.new_zeros(220), 10.0).to_event(1))
    pyro.factor("steps", -50 * level.diff().square().sum())
    with pyro.plate("rows", len(table)):
        pyro.sample("y", dist.Normal(level[table[:, 0].long()], 1.0), obs=table[:, 1])


def local(y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(0.0, 1.0)), 1.0), obs=y)


def main():
    warnings.simplefilter("ignore")
    rank, folder = int(os.environ["RANK"]), Path(sys.argv[1])
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(rank)
    seen, sizes, all_reduce = {}, [], distributed.all_reduce

    def counting(tensor, **options):
        sizes.append(tensor.numel())
        return all_reduce(tensor, **options)

    def fit(model, y, *args):
        pyro.clear_param_store()
        shard = y.tensor_split([len(y) // 3])[rank]
        return cvvb.fit(model, shard, *args, progress=False, process_group=distributed.group.WORLD)

    def error(*args):
        try:
            fit(*args)
        except (ValueError, RuntimeError) as caught:
            return f"{type(caught).__name__}: {caught}"

    def dying(y):
        if rank == 1 and len(sizes) > 30:
            os._exit(0)
        model(y)

    distributed.all_reduce = counting
    seen["fit"] = describe(fit(model, data(30)))
    seen["small"] = max(sizes)
    seen["subsampled"] = describe(fit(model, data(30), 8))
    sizes.clear()
    fit(model, data(9000))
    seen["large"] = max(sizes)
    subsampling._CHUNK_ROWS = 500  # the larger shard is then tall, and the smaller is not
    tall = fit(regression, sorted_rows(15_000))
    torch.manual_seed(0)
    spread, mean = torch.std_mean(tall.sample(20_000)["beta"], 0)
    seen["tall"] = tall.reliable, mean.tolist(), spread.tolist()
    banded = fit(series, visits(600))
    seen["series"] = banded.family, banded.elbo
    seen["bad_row"] = error(model, torch.cat([data(29), torch.tensor([torch.nan])]))
    seen["local"] = error(local, data(30))
    (folder / f"{rank}.json").write_text(json.dumps(seen))
    sizes.clear()
    seen["death"] = error(dying, data(30))
    (folder / f"{rank}.json").write_text(json.dumps(seen))
    os._exit(0)  # gloo cannot always shut down cleanly a group that has lost a member


if __name__ == "__main__":
    main()
