"""The ELBO, the importance-weighted likelihood, and the variance of the encoder's gradient."""

import math

import torch
from pyro.infer import ELBO
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import torch_cvvb as cvvb

from .model import VAE
from .objectives import TorchObjective

__all__ = ["bounds", "gradient_variance"]

ROWS = 1000  # Draws decoded at once.


@torch.no_grad()
def bounds(vae: VAE, data: Tensor, draws: int) -> tuple[float, float]:
    """The ELBO and the importance-weighted bound on log p(x), in nats for an example.

    With w = p(x, z) / q(z | x), they are the mean of log w and the log of the mean of w.
    """
    chunks = []
    for x in data.split(max(ROWS // draws, 1)):
        q = vae.posterior(x)
        z = q.sample((draws,))
        chunks.append(vae.log_joint(x, z) - q.log_prob(z))
    log_weights = torch.cat(chunks, 1)
    return log_weights.mean().item(), log_weights.logsumexp(0).mean().item() - math.log(draws)


def gradient_variance(vae: VAE, elbo: ELBO | TorchObjective, x: Tensor, repeats: int) -> float:
    """The variance of the gradient of the batch's mean ELBO, summed over the encoder's weights.

    The batch is fixed, so only the noise of the draws counts. What a `TraceCV_ELBO` has learned is
    put back after each repeat: in training it does not meet the same batch twice running either.
    """
    learned = elbo.state_dict() if isinstance(elbo, cvvb.TraceCV_ELBO) else None
    gradients = []
    for _ in range(repeats):
        elbo.loss_and_grads(vae.model, vae.guide, x)
        gradients.append(parameters_to_vector(p.grad for p in vae.encoder.parameters()) / len(x))
        vae.zero_grad()
        if learned is not None:
            elbo.load_state_dict(learned)
    stacked = torch.stack(gradients)
    return (stacked - stacked.mean(0)).square().sum().item() / (repeats - 1)
