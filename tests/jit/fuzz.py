"""Random programs, whose data, masks, lengths, containers and modes change between replays.

Each call of a recorded program is compared with an ordinary run. The tests try a few seeds. As a
script, from the project's root, this tries seeds for some minutes, with the kernels built by GCC
under AddressSanitizer and UBSan:

    python tests/jit/fuzz.py --minutes 10
"""

import argparse
import collections
import dataclasses
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
import types
import warnings
from unittest import mock

import torch
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from torch_cvvb.jit import Recorded
from torch_cvvb.jit.fusion import assembly, player
from torch_cvvb.jit.playback import Playback

CALLS, STEPS = 14, 10
FIELDS = "x y index other mask lengths limit z beta"
CONTAINERS = [
    dict,
    collections.OrderedDict,
    types.SimpleNamespace,
    dataclasses.make_dataclass("Batch", FIELDS.split()),
    dataclasses.make_dataclass("Slotted", FIELDS.split(), slots=True),
]


def masked(d, a, b):
    return a + (d.x[d.mask] @ d.beta.T).tanh().sum(0)[:, None] / len(d.y)


def packed(d, a, b):
    rows = pack_padded_sequence(a.T[:4, :, None].expand(4, -1, 3).mT, d.lengths)
    padded, _ = pad_packed_sequence(rows._replace(data=rows.data.sin()), total_length=4)
    return b + (padded * torch.arange(12).view(4, 3, 1)).mean((0, 1))[:, None]


def written(d, a, b):
    a = a.clone()
    a[:, 1::2].mul_(0.5).add_(b[:, 1::2])
    return a.index_add_(1, d.other % len(d.y), b.tanh(), alpha=1) / 9


def by_pairs(d, a, b):
    table = torch.stack([d.z, d.z.cos()], -1)
    return (table[:, d.index] * torch.stack([a, b], -1).tanh()).sum(-1)


# Each takes the data and two tensors of shape (draws, rows), and gives another.
OPERATIONS = [
    lambda d, a, b: d.z[:, d.index],
    lambda d, a, b: a + d.z.gather(1, d.other.expand_as(a)) * d.beta[:, :1],
    lambda d, a, b: d.z.index_select(1, d.other) - b,
    lambda d, a, b: a + (d.z[:, :, None] * d.z[:, None, :3])[:, d.index, d.other % 3],
    lambda d, a, b: b.gather(1, (d.other + torch.arange(len(a))[:, None]) % len(d.y)),
    lambda d, a, b: a + d.z[:, d.other % 2].T.contiguous().T,
    lambda d, a, b: (d.x @ d.beta.T).T,
    lambda d, a, b: a + d.beta @ d.x.T,
    lambda d, a, b: b + (a.tanh() @ d.x).mean(1, True) / len(d.y),
    lambda d, a, b: a + (d.x.T @ b.T.tanh())[:1].T / len(d.y),
    lambda d, a, b: (d.x[d.other % len(d.y)] @ d.beta.T).T,
    lambda d, a, b: F.logsigmoid(a) + (d.y - 1) * b,
    lambda d, a, b: a * b.tanh() + d.y,
    lambda d, a, b: (a.tanh().exp() + b.square()).log() + a.sigmoid().log1p(),
    lambda d, a, b: torch.logaddexp(a, b) - F.softplus(a),
    lambda d, a, b: torch.where(d.y <= d.limit, a, b),
    lambda d, a, b: a * (d.other == 1) + b.masked_fill(d.mask, 0.5),
    lambda d, a, b: a + d.other / 7 * d.limit,
    lambda d, a, b: a.log_softmax(0) + b.logsumexp(1, True) / 9,
    lambda d, a, b: a.softmax(1) + b.mean(0) + a.detach().amax(1, True) / 9,
    lambda d, a, b: torch.cat([a[:, 2:], b[:, :2]], 1).flip(0),
    lambda d, a, b: F.pad(a[:, 1:] - a[:, :-1], (1, 0)) + b.cumsum(0) / len(a),
    lambda d, a, b: (a.double() * b.tanh().double()).to(a),
    lambda d, a, b: a + d.net(b.T).T,
    lambda d, a, b: a * d.held.tanh() + torch.randn_like(b),
    lambda d, a, b: a if d.lengths.sum() > 7 else b,
    *(masked, packed, written, by_pairs),
]


class Program:
    """A function that gives values and gradients, and the source of its changing arguments."""

    def __init__(self, seed):
        self.random = choose = random.Random(seed)
        self.dtype = choose.choice([torch.float32, torch.float64])
        self.draws = choose.choice([1, 2, 3, 4, 8, 8, 10, 16, 32, 50])
        self.rows = choose.choice([5, 37, 256, 301, 1030])
        self.levels, self.columns = choose.choice([3, 20, 400]), choose.choice([1, 2, 5, 11])
        self.threads, self.frozen = choose.choice([1, 1, 2, 3]), choose.random() < 0.3
        self.steps = [
            (choose.choice(OPERATIONS), choose.random(), choose.random()) for _ in range(STEPS)
        ]
        layers = torch.nn.Linear(self.draws, self.draws), torch.nn.Dropout(), torch.nn.Tanh()
        self.net = torch.nn.Sequential(*layers).to(self.dtype)
        self.held = torch.randn(self.rows, dtype=self.dtype)
        self.missing, self.lengths, self.transposed = 1, [4, 3, 2], choose.random() < 0.3
        self.batch = choose.choice(CONTAINERS)(**self.data())

    def __call__(self, batch):
        fields = {name: getattr(batch, name, None) for name in FIELDS.split()}
        d = types.SimpleNamespace(**(batch if isinstance(batch, dict) else fields))
        d.net, d.held = self.net, self.held
        d.z, d.beta = leaves = d.z.detach().requires_grad_(), d.beta.detach().requires_grad_()
        values = [d.z[:, d.index], (d.x @ d.beta.T).T]
        for operation, *picks in self.steps:
            values.append(operation(d, *(values[int(len(values) * p**0.3)] for p in picks)))
        total = sum(value.tanh() for value in values).sum(1)
        gradients = torch.autograd.grad(total.sum(), leaves)
        return total.detach(), values[-1].detach(), *gradients

    def data(self):
        def normal(*shape):
            x = torch.randn(shape, dtype=self.dtype)
            return x.T.contiguous().T if self.transposed else x

        return {
            "x": normal(self.rows, self.columns) / self.columns,
            "y": torch.randint(3, (self.rows,)).to(self.dtype) / 10,
            "index": torch.randint(-self.levels, self.levels, (self.rows,)),
            "other": torch.randint(self.levels, (2 * self.rows,))[::2],
            "mask": torch.randperm(self.rows) >= self.missing,
            "lengths": torch.tensor(self.lengths),
            "limit": torch.tensor(0.1, dtype=torch.float64),
            "z": normal(self.draws, self.levels),
            "beta": normal(self.draws, self.columns),
        }

    def change(self):
        """Puts new tensors into the same container, and now and then changes something else."""
        kind = self.random.randrange(32)
        if kind in (0, 1):
            self.missing = self.random.randrange(4)
        elif kind in (2, 3):
            self.lengths = self.random.choice([[4, 3, 2], [4, 4, 1], [3, 3, 3], [2, 2, 1]])
        elif kind in (4, 5):
            self.net[1].train(not self.net[1].training)
        elif kind == 6:
            self.held.data = torch.randn(2 * self.rows, dtype=self.dtype)[
                :: self.random.choice([1, 2])
            ][: self.rows]
        elif kind == 7:  # which frees its memory
            size = self.held.untyped_storage().nbytes()
            self.held.untyped_storage().resize_(size + 64)
        elif kind == 8:
            self.held.mul_(0.5)
        elif kind == 9:
            self.net[0].weight = torch.nn.Parameter(self.net[0].weight.detach() * 0.9)
        elif kind == 10:
            self.net[2].register_forward_hook(lambda module, args, result: result / 2)
        data = self.data()
        if kind == 11:
            data["index"][-1] = self.random.choice([self.levels, -self.levels - 1, 2**62, -(2**63)])
        for name, x in data.items():
            (self.batch.__setitem__ if isinstance(self.batch, dict) else self.batch.__setattr__)(
                name, x
            )


def outcome(fn, batch, seed):
    torch.manual_seed(seed)
    try:
        return [*fn(batch), torch.rand(1)]
    except IndexError:
        return []


def try_seed(seed):
    """Raises if a replay is wrong, and counts how the calls ran."""
    torch.manual_seed(seed)
    program, tiers, threads = Program(seed), collections.Counter(), torch.get_num_threads()
    recorded, check = Recorded(program, True, frozen=program.frozen), Playback.check
    tolerance = torch.finfo(program.dtype).eps ** 0.45

    def strict(*args):  # a wrong kernel would otherwise be dropped in silence
        result, agrees = check(*args[:-1], tolerance)
        assert agrees is not False, f"seed {seed}: a replay fails its check"
        return result, agrees

    torch.set_num_threads(program.threads)
    try:
        with mock.patch.object(assembly, "_GRAIN", 1), mock.patch.object(Playback, "check", strict):
            for call in range(CALLS):
                found = outcome(recorded, program.batch, seed + call)
                wanted = outcome(program, program.batch, seed + call)
                for a, b in zip(found, wanted, strict=True):
                    error = (a - b).abs().max() / (1 + b.abs().max())
                    assert a.shape == b.shape and error < tolerance, (seed, call, error)
                tiers[recorded.tier] += 1
                program.change()
    finally:
        torch.set_num_threads(threads)
    return tiers


def separate_buffers(uses):
    """A workspace in which the sanitizer sees the end of every buffer."""
    buffers = {buffer for used in uses for buffer in used if buffer.owner is None}
    return {buffer: torch.empty(buffer.size, dtype=buffer.dtype) for buffer in buffers}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10, help="of CPU time")
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    if "libasan" not in os.environ.get("LD_PRELOAD", ""):
        ask = [["g++", f"-print-file-name={name}"] for name in ("libasan.so", "libstdc++.so")]
        with tempfile.TemporaryDirectory() as cache:
            variables = {
                "LD_PRELOAD": " ".join(subprocess.check_output(x, text=True).strip() for x in ask),
                "CXX": "g++ -g -fsanitize=address,undefined -fno-sanitize-recover=all",
                "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
                "OMP_WAIT_POLICY": "passive",
                "XDG_CACHE_HOME": cache,
            }
            sys.exit(subprocess.call([sys.executable, *sys.argv], env=os.environ | variables))
    warnings.simplefilter("error", RuntimeWarning)
    tiers, workspace = collections.Counter(), player._workspace
    seeds = itertools.count(options.first_seed)
    for minute in range(1, options.minutes + 1):
        while time.process_time() < 60 * minute:
            seed = next(seeds)
            player._workspace = separate_buffers if seed % 4 else workspace
            tiers += try_seed(seed)
        print(f"Minute {minute}: seeds up to {seed} agree. Calls: {dict(tiers)}", flush=True)
    sys.exit(0 if tiers["fused"] else "The kernels never ran.")


if __name__ == "__main__":
    main()
