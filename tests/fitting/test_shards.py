"""fit over two processes on the loopback interface."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from . import shard_worker
from .programs import fit

ROOT = Path(__file__).parents[2]
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def test_two_ranks_match_one_process_and_fail_together(tmp_path):
    command = [sys.executable, shard_worker.__file__, tmp_path]
    ranks = [subprocess.Popen(command, env=os.environ | LOOPBACK | {"RANK": r}) for r in "01"]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in "01")

    alone = shard_worker.describe(fit(shard_worker.model, shard_worker.data(30)))
    assert first["fit"] == second["fit"] == pytest.approx(alone, abs=0.02)
    assert first["subsampled"] == pytest.approx(alone, abs=0.02)
    table = shard_worker.sorted_rows(15_000)
    covariance = (table[:, :2].T @ table[:, :2]).inverse()
    mean, spread = covariance @ table[:, :2].T @ table[:, 2], covariance.diagonal().sqrt()
    assert first["tall"] == second["tall"] and first["tall"][0]
    assert first["tall"][1] == pytest.approx(mean.tolist(), abs=0.1 * spread.min().item())
    assert first["tall"][2] == pytest.approx(spread.tolist(), rel=0.1)
    whole = fit(shard_worker.series, shard_worker.visits(600))
    assert first["series"] == second["series"] == ["hierarchical", pytest.approx(whole.elbo)]
    assert first["small"] == first["large"]
    assert second["bad_row"].startswith("ValueError: The observation at site 'y'")
    assert "failed on another rank" in first["bad_row"]
    assert "Site 'own' belongs to the rows" in first["local"]
    assert "lost contact" in first["death"]


def test_the_example_runs_under_torchrun():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    result = subprocess.run(
        [*launcher, ROOT / "examples/sharded.py", "--quick"],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert result.returncode == 0, result.stderr
    assert "gap to the one-process fit" in result.stdout
