"""This package's estimators in the form that vae.py's models take, and those models in Pyro."""

from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import ELBO
from torch import Tensor
from vae_models import Autoencoder, LogDensity, Units, distribution

import torch_cvvb as cvvb


@dataclass
class Ours:
    """`kl`, with an estimator or with its default."""

    estimator: cvvb.estimators.Estimator | None
    draws: int

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        return cvvb.kl(distribution(units, logits), log_p, self.estimator, self.draws)


class OursWeighted(Ours):
    """`importance_weighted`, with an estimator or with its default."""

    def __call__(self, units: Units, logits: Tensor, log_p: LogDensity) -> Tensor:
        q = distribution(units, logits)
        return cvvb.importance_weighted(q, log_p, self.draws, self.estimator)


def weighted_trapezoid(draws: int, straight_through: float) -> OursWeighted:
    """`importance_weighted` with `Trapezoid`."""
    return OursWeighted(cvvb.estimators.Trapezoid(straight_through), draws)


def vectorised(kind: type[ELBO], draws: int, **options: object) -> ELBO:
    """An ELBO that runs all its particles at once, which is the fastest way for each kind."""
    return kind(draws, max_plate_nesting=1, vectorize_particles=draws > 1, **options)


def model(vae: Autoencoder, x: Tensor) -> None:
    """The Pyro model of a batch."""
    with pyro.plate("batch", len(x)):
        if vae.is_deep:
            top = pyro.sample("top", _units(vae, torch.zeros(vae.down.in_features)))
            z = pyro.sample("z", _units(vae, vae.down(2 * top - 1)))
        else:
            z = pyro.sample("z", _units(vae, torch.zeros(vae.shape)))
        pyro.sample("x", dist.Bernoulli(logits=vae.pixels(z)).to_event(1), obs=x)


def guide(vae: Autoencoder, x: Tensor) -> None:
    """The Pyro guide of a batch."""
    pyro.module(f"vae {id(vae)}", vae)  # Several models train at once.
    with pyro.plate("batch", len(x)):
        z = pyro.sample("z", _units(vae, vae.logits(x)))
        if vae.is_deep:
            pyro.sample("top", _units(vae, vae.up(2 * z - 1)))


def _units(vae: Autoencoder, logits: Tensor) -> dist.Distribution:
    return distribution(vae.units, logits, dist)
