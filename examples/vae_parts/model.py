"""A variational autoencoder for binary data, as a Pyro model and guide."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

__all__ = ["LATENTS", "VAE", "network"]

# The shape of the encoder's output: the number of units, then the parameters of each.
LATENTS = {"gaussian": (20, 2), "bernoulli": (50,), "categorical": (16, 8)}


def network(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """A network with one hidden layer."""
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ELU(), nn.Linear(hidden, outputs))


class VAE(nn.Module):
    """Independent latent units under a fixed prior, and independent Bernoulli pixels.

    Arguments:
        latent: One of `LATENTS`.
        mean: The mean of the training data. It centres the encoder's input, and is where the
            decoder starts.
        hidden: The width of both networks.
        units: The number of latent units, if not that in `LATENTS`.
    """

    mean: Tensor

    def __init__(
        self, latent: str, mean: Tensor, hidden: int = 128, units: int | None = None
    ) -> None:
        super().__init__()
        self.latent = latent
        self.shape = torch.Size([units or LATENTS[latent][0], *LATENTS[latent][1:]])
        self.register_buffer("mean", mean)
        size = self.shape[0] if latent == "gaussian" else self.shape.numel()
        self.encoder = network(len(mean), hidden, self.shape.numel())
        self.decoder = network(size, hidden, len(mean))
        self.decoder[-1].bias.data.copy_(mean.logit(eps=1e-3))
        self.to(mean.device)

    def prior(self) -> dist.Distribution:
        """p(z): standard normal, or uniform over the states."""
        return self._distribution(self.mean.new_zeros(self.shape))

    def posterior(self, x: Tensor) -> dist.Distribution:
        """q(z | x)."""
        return self._distribution(self.encoder(x - self.mean).unflatten(-1, self.shape))

    def likelihood(self, z: Tensor) -> dist.Distribution:
        """p(x | z)."""
        logits = self.decoder(z.flatten(-2) if self.latent == "categorical" else z)
        return dist.Bernoulli(logits=logits).to_event(1)

    def log_joint(self, x: Tensor, z: Tensor) -> Tensor:
        """log p(x, z)."""
        return self.prior().log_prob(z) + self.likelihood(z).log_prob(x)

    def model(self, x: Tensor) -> None:
        """The Pyro model of a batch. Its ELBO is the sum over the batch."""
        pyro.module("decoder", self.decoder)
        with pyro.plate("batch", len(x), device=x.device):
            z = pyro.sample("z", self.prior())
            pyro.sample("x", self.likelihood(z), obs=x)

    def guide(self, x: Tensor) -> None:
        """The Pyro guide of a batch."""
        pyro.module("encoder", self.encoder)
        with pyro.plate("batch", len(x), device=x.device):
            pyro.sample("z", self.posterior(x))

    def _distribution(self, parameters: Tensor) -> dist.Distribution:
        if self.latent == "gaussian":
            loc, log_scale = parameters.unbind(-1)
            return dist.Normal(loc, log_scale.exp()).to_event(1)
        family = dist.Bernoulli if self.latent == "bernoulli" else dist.OneHotCategorical
        return family(logits=parameters).to_event(1)
