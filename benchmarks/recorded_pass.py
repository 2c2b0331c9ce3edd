"""The time of one gradient: ordinary, recorded and fused, beside JAX and hand-written C.

Times are microseconds for each draw, in float64, with the methods taking turns. On one thread they
are CPU time. With --threads, which needs that many idle cores, they are wall time.
"""

import ctypes
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import numpy as np
import torch
from harness import Table, figure
from multilevel_data import DATA, Mixed
from multilevel_models import MODELS

from torch_cvvb.program.model.density import Density

TARGETED = ("election88", "verbal_aggression", "lecture_ratings")
OTHERS = ("sleepstudy", "radon_slopes", "grouseticks", "irt_2pl", "volatility")
DRAWS, LANES = 16, 8
RELEASED_TARGET, C_AIM, THREADS_TARGET = 0.5, 1.3, 1.5

Gradient = Callable[[], np.ndarray]  # runs DRAWS draws, and returns the gradient to beta


def released_density(checkout: Path) -> type:
    """That of version 0.1, imported under another name so that the two can take turns."""
    spec: Any = importlib.util.spec_from_file_location(
        "released", checkout / "torch_cvvb/__init__.py"
    )
    sys.modules["released"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["released"])
    return importlib.import_module("released.infer.program.density").Density


def ours(model: Any, way: str, kind: type = Density) -> tuple[dict[str, torch.Tensor], Gradient]:
    """The draws, and a pass over them that has been called often enough to have settled."""
    target = kind(model, (), {}, compile=way != "ordinary" and "auto")
    torch.manual_seed(0)
    draws = target.scatter(DRAWS)
    names = sorted(draws, key=lambda name: name != "beta")

    def gradient() -> np.ndarray:
        return target.gradient(draws, names)[1][0].numpy()

    with mock.patch.dict(os.environ, {"CXX": "no-compiler"} if way == "recorded" else {}):
        for _ in range(1 if way == "ordinary" else 16):
            target.expect(1000)
            gradient()
    return draws, gradient


def in_jax(data: Mixed, draws: dict[str, torch.Tensor]) -> list[Gradient]:
    """The compiled gradient, mapped over the draws in each of JAX's two ways."""
    import jax
    from jax import numpy as jnp

    jax.config.update("jax_enable_x64", True)
    X, y = jnp.asarray(data.X), jnp.asarray(data.y, float)

    def normal(x: Any, scale: Any) -> Any:
        return (-0.5 * (x / scale) ** 2).sum() - jnp.size(x) * jnp.log(scale)

    def log_density(z: dict) -> Any:
        total, predictor = normal(z["beta"], data.beta_prior), X @ z["beta"]
        for effect in data.effects:
            x, scale = z[effect.name], jnp.exp(z[f"sigma_{effect.name}"])
            total += normal(scale, effect.prior[0]) + jnp.log(scale)
            total += normal(x, scale if effect.centred else 1.0)
            predictor += (x if effect.centred else scale * x)[effect.level]
        if data.family != "gaussian":
            return total + (y * predictor - jnp.logaddexp(0, predictor)).sum()
        noise = jnp.exp(z["sigma"])
        return total + normal(noise, data.noise) + z["sigma"] + normal(y - predictor, noise)

    one, z = jax.value_and_grad(log_density), {k: jnp.asarray(x.numpy()) for k, x in draws.items()}
    ways = jax.jit(jax.vmap(one)), jax.jit(partial(jax.lax.map, one))
    return [lambda way=way: np.asarray(jax.block_until_ready(way(z))[1]["beta"]) for way in ways]


def compiled_c(data: Mixed) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
        flags += [f"-DCOLUMNS={data.X.shape[1]}", f"-DFACTORS={len(data.effects)}"]
        flags += [f"-DGAUSSIAN={int(data.family == 'gaussian')}"]
        source, built = Path(__file__).with_suffix(".c"), Path(folder) / "pass"
        subprocess.run(["cc", *flags, source, "-o", f"{built}.o"], check=True)
        # Linked without -ffast-math, which would change the rounding of this whole process.
        subprocess.run(["cc", "-shared", f"{built}.o", "-o", f"{built}.so", "-lm"], check=True)
        return ctypes.CDLL(f"{built}.so").gradient


def in_c(data: Mixed, draws: dict[str, torch.Tensor]) -> Gradient:
    """The likelihood alone, given the effects, which are laid out for it off the clock."""
    z = {name: x.numpy() for name, x in draws.items()}
    starts = np.cumsum([0, *(effect.size for effect in data.effects)])
    levels = [effect.level + start for effect, start in zip(data.effects, starts, strict=False)]
    scales = [1 if e.centred else np.exp(z[f"sigma_{e.name}"])[:, None] for e in data.effects]
    effects = np.hstack([z[e.name] * scale for e, scale in zip(data.effects, scales, strict=True)])
    precision = np.exp(-2 * z["sigma"]) if data.family == "gaussian" else np.zeros(DRAWS)
    shared = [np.ascontiguousarray(data.X), data.y.astype(float), np.stack(levels, 1).astype("i")]
    kernel, rows = compiled_c(data), ctypes.c_long(len(data.y))
    tiles = [
        [np.ascontiguousarray(x[i : i + LANES].T) for x in (precision, z["beta"], effects)]
        for i in range(0, DRAWS, LANES)
    ]

    def gradient() -> np.ndarray:
        found = []
        for tile in tiles:
            results = [np.zeros_like(x) for x in tile]
            kernel(rows, *(ctypes.c_void_p(x.ctypes.data) for x in (*shared, *tile, *results)))
            found.append(results[1].T)
        return np.vstack(found) - z["beta"] / data.beta_prior**2

    return gradient


def race(methods: list[Callable[[], Any]], rounds: int, clock: Any = time.process_time) -> list:
    """The median over the rounds of each method's time for a draw."""
    times = np.zeros((rounds, len(methods)))
    for turn, (i, method) in ((t, m) for t in range(rounds) for m in enumerate(methods)):
        method()  # which brings its data into the cache
        begun, calls = clock(), 0
        while clock() - begun < 0.02:
            method()
            calls += 1
        times[turn, i] = (clock() - begun) / calls / DRAWS * 1e6
    return np.median(times, 0).tolist()


def one_thread(options: Any) -> list[Table]:
    ways = Table("A gradient, in µs a draw", "model", "ordinary", "recorded", "fused")
    peers = Table(
        "The fused gradient beside its peers, in µs a draw",
        *("model", "fused", "released", "ratio", "JAX", "ratio", "C", "ratio"),
    )
    released = options.released and released_density(options.released)
    for name in TARGETED if options.quick else (*TARGETED, *OTHERS):
        model = MODELS[name](options.posteriordb)
        (draws, ordinary), *rest = (ours(model, way) for way in ("ordinary", "recorded", "fused"))
        methods = [ordinary, *(gradient for _, gradient in rest)]
        if name in TARGETED:
            data = DATA[name](options.posteriordb)
            methods += [in_c(data, draws), *in_jax(data, draws)]
            methods += [ours(model, "fused", released)[1]] if released else []
        for method in methods[1:]:
            np.testing.assert_allclose(method(), ordinary(), rtol=1e-7, atol=1e-7)
        times = race(methods, options.rounds)
        ways.add(name, *map(figure, times[:3]))
        if name in TARGETED:
            fused, c, jax = times[2], times[3], min(times[4:6])
            old = ["", ""]
            if released:
                before = times[6]
                what = f"{name}: over the released time"
                old = [figure(before), peers.judged(what, fused / before, RELEASED_TARGET)]
            over_jax = peers.judged(f"{name}: over JAX", fused / jax, 1)
            over_c = f"{figure(fused / c)} (the aim is {C_AIM})"
            peers.add(name, figure(fused), *old, figure(jax), over_jax, figure(c), over_c)
    return [ways, peers]


def several_threads(options: Any) -> Table:
    table = Table("The fused gradient, in µs a draw", "model", "one thread", "several", "speed-up")

    def on(threads: int, fn: Callable[[], Any]) -> Any:
        torch.set_num_threads(threads)
        return fn()

    for name in TARGETED:
        build, counts = (
            partial(ours, MODELS[name](options.posteriordb), "fused"),
            (1, options.threads),
        )
        methods = [partial(on, count, on(count, build)[1]) for count in counts]
        assert all(np.array_equal(methods[1](), methods[1]()) for _ in range(10))
        one, several = race(methods, 5 * options.rounds, time.perf_counter)
        gain = table.judged(f"{name}: the speed-up", one / several, THREADS_TARGET, at_least=True)
        table.add(name, figure(one), figure(several), gain)
    return table


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--quick", action="store_true", help="only the models with a target")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--threads", type=int, help="compare that many threads with one")
    parser.add_argument("--released", type=Path, help="a checkout of version 0.1, to compare with")
    options = parser.parse_args()
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    harness.conclude(*([several_threads(options)] if options.threads else one_thread(options)))


if __name__ == "__main__":
    main()
