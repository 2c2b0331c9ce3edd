"""Pyro programs for the data of multilevel_data.py. ``MODELS[name](clone)`` takes no arguments."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from models import Model, normal_vector, observe_rows
from multilevel_data import DATA, Effect, Mixed
from torch import Tensor


def tensors(data: Any) -> Any:
    """The same arrays as tensors: floats in the default dtype, and integers as they are."""
    if isinstance(data, dict):
        return {key: tensors(value) for key, value in data.items()}
    if not isinstance(data, np.ndarray):
        return data
    return torch.tensor(data, dtype=None if data.dtype.kind == "i" else torch.get_default_dtype())


def varying(effect: Effect, size: int, level: Tensor, X: Tensor) -> Tensor:
    """What one effect adds to each row's predictor."""
    name, width = effect.name, len(effect.columns)
    levels = pyro.plate(f"{name}_levels", size)
    if width > 1:
        prior = dist.HalfNormal(torch.tensor(effect.prior)).to_event(1)
        root = pyro.sample(f"sigma_{name}", prior).unsqueeze(-1)
        root = root * pyro.sample(f"L_{name}", dist.LKJCholesky(width, 2.0))
        with levels:
            slopes = pyro.sample(name, dist.MultivariateNormal(torch.zeros(width), scale_tril=root))
        return (slopes[level] * X[:, list(effect.columns)]).sum(-1)
    scale = pyro.sample(f"sigma_{name}", dist.HalfNormal(effect.prior[0]))
    with levels:
        by_row = pyro.sample(name, dist.Normal(0.0, scale if effect.centred else 1.0))[level]
    by_row = by_row if effect.centred else scale * by_row
    return by_row * X[:, effect.columns[0]] if effect.columns[0] else by_row


def mixed(data: Mixed) -> Model:
    X, y = tensors(data.X), tensors(data.y.astype(float))
    effects = [(effect, effect.size, tensors(effect.level)) for effect in data.effects]

    def model() -> None:
        predictor = X @ normal_vector("beta", X.size(1), data.beta_prior)
        for effect in effects:
            predictor = predictor + varying(*effect, X)
        if data.family == "gaussian":
            noise = pyro.sample("sigma", dist.HalfNormal(float(data.noise)))
            observe_rows(dist.Normal(predictor, noise), y)
        elif data.family == "poisson":
            observe_rows(dist.Poisson(predictor.exp()), y)
        else:
            observe_rows(dist.Bernoulli(logits=predictor), y)

    return model


def irt_2pl(y: Tensor) -> None:
    scale = {n: pyro.sample(f"sigma_{n}", dist.HalfCauchy(2.0)) for n in ("theta", "a", "b")}
    typical = pyro.sample("mu_b", dist.Normal(0.0, 5.0))
    people, items = pyro.plate("people", y.size(1), dim=-1), pyro.plate("items", len(y), dim=-2)
    with people:
        ability = pyro.sample("theta", dist.Normal(0.0, scale["theta"]))
    with items:
        discrimination = pyro.sample("a", dist.LogNormal(0.0, scale["a"]))
        difficulty = pyro.sample("b", dist.Normal(typical, scale["b"]))
        with people:
            pyro.sample("y", dist.Bernoulli(logits=discrimination * (ability - difficulty)), obs=y)


def volatility(y: Tensor) -> None:
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    shock = pyro.sample("sigma", dist.HalfNormal(1.0))
    phi = pyro.sample("persistence", dist.Beta(20.0, 1.5)) * 2 - 1
    h = pyro.sample("h", dist.Normal(torch.zeros(len(y)), 1.0).to_event(1).mask(False))
    away = h - level
    pyro.factor("first", dist.Normal(0.0, shock * (1 - phi**2).rsqrt()).log_prob(away[0]))
    pyro.factor("steps", dist.Normal(phi * away[:-1], shock).log_prob(away[1:]).sum())
    observe_rows(dist.Normal(0.0, (h / 2).exp()), y)


def traffic_map(y: Tensor, exposure: Tensor, edges: Tensor, scaling: float) -> None:
    """Besag, York and Mollié's model, in the form of Riebler et al. (2016)."""
    base = pyro.sample("base", dist.Normal(0.0, 1.0))
    scale = pyro.sample("sigma", dist.HalfNormal(1.0))
    share = pyro.sample("rho", dist.Beta(0.5, 0.5))
    with pyro.plate("areas", len(y)):
        own = pyro.sample("own", dist.Normal(0.0, 1.0))
        smooth = pyro.sample("smooth", dist.Normal(0.0, 1.0).mask(False))
    pyro.factor("neighbours", -(smooth[edges[0]] - smooth[edges[1]]).square().sum() / 2)
    pyro.factor("centre", dist.Normal(0.0, len(y) / 1000).log_prob(smooth.sum()))
    area = (1 - share).sqrt() * own + (share / scaling).sqrt() * smooth
    observe_rows(dist.Poisson((exposure.log() + base + scale * area).exp()), y)


def splines(y: Tensor, **parts: dict) -> None:
    curves = {}
    for name, part in parts.items():
        trend = part["X"] @ normal_vector(f"beta_{name}", 2, part["prior"])
        wiggle = part["Z"] @ normal_vector(f"z_{name}", part["Z"].size(1), 1.0)
        height = pyro.sample(f"sigma_{name}", dist.HalfNormal(10 * part["prior"]))
        curves[name] = trend + height * wiggle
    observe_rows(dist.Normal(curves["mean"], curves["spread"].exp()), y)


OTHERS = {program.__name__: program for program in (irt_2pl, volatility, traffic_map, splines)}


def build(name: str, clone: Path) -> Model:
    data = DATA[name](clone)
    return mixed(data) if isinstance(data, Mixed) else partial(OTHERS[name], **tensors(data))


MODELS = {name: partial(build, name) for name in DATA}
