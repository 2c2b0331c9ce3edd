"""Random programs with discrete sites, in the forms that TraceEnum_ELBO accepts."""

import random
import zlib
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex

PLATES = [("outer", 4, -1), ("inner", 2, -2)]


class Node(NamedTuple):
    name: str
    kind: str  # "model", "parallel" or "sequential" (how it is enumerated), "drawn" or "observed"
    depth: int  # how many plates it is in
    size: int  # the number of values, or 0 for a continuous site
    parents: list["Node"]
    masked: bool


def noise(name, *shape):
    return torch.tensor(np.random.default_rng(zlib.crc32(name.encode())).normal(size=shape))


def random_nodes(rng, sampled):
    """Sites in order of depth. The model sums only inside the plates where the guide enumerates."""
    nodes, border = [], rng.randrange(3)
    for depth in range(3):
        kinds = ["parallel", "sequential"] * (depth <= border) + ["model"] * 2 * (depth >= border)
        kinds += ["drawn"] * 2 * (sampled and depth <= border)
        for kind in [*rng.choices(kinds, k=rng.randint(1, 2)), "observed"]:
            if kind == "sequential" and sum(node.kind == kind for node in nodes) == 2:
                kind = "parallel"
            latent = [node for node in nodes if node.kind != "observed"]
            parents = latent[-2:] if kind == "observed" else []
            parents = parents or rng.sample(latent, min(len(latent), rng.randint(0, 2)))
            size = {"observed": 0, "drawn": rng.choice([0, 0, 2])}.get(kind, rng.randint(2, 3))
            masked = depth > 0 and rng.random() < 0.3
            nodes.append(Node(f"n{len(nodes)}", kind, depth, size, parents, masked))
    return nodes, border


def distribution(node, parents, values, side):
    label, discrete = f"{side}_{node.name}", [p for p in parents if p.size]
    table = pyro.param(label, lambda: noise(label, *[p.size for p in discrete], node.size or 2))
    row = Vindex(table)[(*[values[p.name].long() for p in discrete], slice(None))]
    for parent in parents:
        if not parent.size:
            row = row + values[parent.name][..., None].tanh() * noise(label, row.shape[-1])
    if not node.size:
        return dist.Normal(row[..., 0], 0.5 + row[..., 1].sigmoid())
    if node.size == 2:
        return dist.Bernoulli(logits=row[..., 0] - row[..., 1])
    return dist.Categorical(logits=row)


def generated_program(seed, sampled=False):
    """A model and a guide. With `sampled`, the guide draws some of its sites."""
    rng = random.Random(seed)
    nodes, border = random_nodes(rng, sampled)
    rows = torch.tensor([3, 0, 1]) if border > 0 and rng.random() < 0.6 else torch.arange(4)
    scale, expand = rng.choice([1.0, 0.3]), rng.random() < 0.2

    def run(side):
        plates = [
            pyro.plate(name, size, dim=dim, subsample=rows if name == "outer" else None)
            for name, size, dim in PLATES
        ]
        values = {}
        for node in nodes:
            if side == "q" and node.kind in ("model", "observed"):
                continue
            data = noise(node.name, *[2, 4][2 - node.depth :])
            data = data[..., rows] if node.depth else data
            with ExitStack() as stack:
                for context in [poutine.scale(scale=scale), *plates[: node.depth]]:
                    stack.enter_context(context)
                if node.masked:
                    stack.enter_context(poutine.mask(mask=data > -0.3))
                fn = distribution(node, [p for p in node.parents if p.name in values], values, side)
                infer = {}
                if node.kind == "model" or (side == "q" and node.kind != "drawn"):
                    infer = {"enumerate": "parallel" if node.kind == "model" else node.kind}
                    infer["expand"] = expand and node.kind == "sequential"
                obs = data if node.kind == "observed" else None
                values[node.name] = pyro.sample(node.name, fn, infer=infer, obs=obs)

    return lambda: run("p"), lambda: run("q")
