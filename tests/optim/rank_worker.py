"""One of two ranks that fit a linear model under DistributedDataParallel."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
from torch import distributed, nn

from torch_cvvb.optim import VariationalAdam

STEPS = 1000


def main():
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    store = distributed.FileStore(str(folder / "store"), 2)
    distributed.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=120)
    )
    x, y = (rows[rank::2] for rows in torch.load(folder / "data.pt"))
    net = nn.parallel.DistributedDataParallel(nn.Linear(4, 1), gradient_as_bucket_view=True)
    optimizer = VariationalAdam(net.parameters(), num_data=2 * len(x), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for step in range(STEPS):
        optimizer.zero_grad(set_to_none=step % 3 > 0)
        share = 1 / 2 if step % 10 == 0 else 1
        if share < 1:
            with net.no_sync(), optimizer.sampled():
                (share * (net(x) - y).square().mean() / 2).backward()
        with optimizer.sampled():
            (share * (net(x) - y).square().mean() / 2).backward()
        optimizer.step()
        schedule.step()
        if rank == 0 and step % 100 == 50:  # one rank predicts, in either order of the contexts
            with torch.no_grad(), optimizer.sampled():
                net.module(x)
            with optimizer.sampled(), torch.no_grad():
                net.module(x)
    means, scales = list(net.parameters()), [optimizer.stddev(p) for p in net.parameters()]
    result = {"means": means, "scales": scales, "state": optimizer.state_dict()}
    torch.save(result, folder / f"{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
