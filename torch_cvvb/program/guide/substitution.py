"""Gives each particle of a guide values that were drawn beforehand, outside the program."""

from collections.abc import Mapping
from typing import NamedTuple, Self

from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import effectful
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Normal

from ...distributions.linalg import matvec
from ...estimators.surrogate import Layers
from ..masks import without_masks
from .draws import particle_index

__all__ = ["ANNOUNCED", "Substitutes", "SubstitutionMessenger"]

ANNOUNCED = "substitute "  # starts the names under which the values are announced as parameters


class Substitutes(NamedTuple):
    """What replaces a run's random numbers, with the particles on dimension 0.

    Attributes:
        draws: By site, draws of the distribution inside the site's transforms. They are constants.
        noise: By Gaussian site, standard normal noise. The gradient reaches the site's parameters.
        subsamples: By plate, the indices: a vector that all the particles share, or a row each.
    """

    draws: Mapping[str, Tensor] = {}
    noise: Mapping[str, Tensor] = {}
    subsamples: Mapping[str, Tensor] = {}


@effectful(type="param")
def _announce(_: str, leaf: Tensor) -> Tensor:
    return leaf


class SubstitutionMessenger(Messenger):
    """Gives each particle its `Substitutes`.

    A site with draws becomes a point mass. It keeps its transforms, and the Jacobian's part of its
    density. The rest of that density is the caller's to add.

    Attributes:
        values: For the runs to come.
    """

    def __init__(self, values: Substitutes) -> None:
        super().__init__()
        self.values = values

    def __enter__(self) -> Self:
        # To the handlers outside, which deliver the gradients, these are parameters like any other.
        for i, leaf in enumerate(self.values.draws.values()):
            if leaf.requires_grad:
                _announce(f"{ANNOUNCED}{i}", leaf, name=f"{ANNOUNCED}{i}")
        return super().__enter__()

    def _pyro_sample(self, msg: dict) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if (indices := self.values.subsamples.get(name)) is not None:
                msg["value"] = indices if indices.dim() == 1 else indices[particle_index()]
        elif name in self.values.draws:
            value, log_jacobian = Layers(fn).transform(self.values.draws[name][particle_index()])
            log_density = 0.0 if log_jacobian is None else -log_jacobian.expand(fn.batch_shape)
            msg["fn"] = Delta(value, log_density, len(fn.event_shape), validate_args=False)
        elif name in self.values.noise and msg["value"] is None:
            layers, index = Layers(without_masks(fn)[0]), particle_index()
            if isinstance(index, Tensor) and index.dim():  # along a plate, left of the site's own
                index = index.reshape(index.shape[: index.dim() - len(fn.batch_shape)])
            q, noise = layers.base, self.values.noise[name][index]
            x = q.loc + (q.scale * noise if isinstance(q, Normal) else matvec(q.scale_tril, noise))
            for transform in layers.transforms:
                x = transform(x)
            msg["value"] = x
