"""The ways to train in plain torch, each with the methods of a Pyro ELBO that the example uses."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

import torch_cvvb as cvvb

from .model import VAE

__all__ = ["OBJECTIVES", "TorchObjective"]

OBJECTIVES: dict[str, Callable[..., Tensor]] = {
    "trapezoid": partial(cvvb.kl, estimator=cvvb.estimators.Trapezoid()),
    "importance-weighted": cvvb.importance_weighted,
}


class TorchObjective:
    """One of `OBJECTIVES`. They take q(z | x) and log p(x, z), and learn nothing as they go."""

    def __init__(self, name: str, vae: VAE, draws: int) -> None:
        self.loss, self.vae = partial(OBJECTIVES[name], num_samples=draws), vae

    def loss_and_grads(self, model: Callable, guide: Callable, x: Tensor) -> float:
        """The loss of a batch, whose gradient is added to each parameter's `.grad`."""
        loss = self.loss(self.vae.posterior(x), partial(self.vae.log_joint, x)).sum()
        loss.backward()
        return loss.item()

    def state_dict(self) -> dict[str, Any]:
        """Nothing."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """There is nothing to load."""
