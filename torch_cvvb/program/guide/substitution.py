"""Gives each particle of a guide values that were drawn beforehand, outside the program."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import effectful
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import transform_to

from ...estimators.surrogate import Layers
from .draws import particle_index

__all__ = ["ANNOUNCED", "Substitutes", "SubstitutionMessenger"]

ANNOUNCED = "stand-in "  # starts the names under which the values are announced as parameters


class Substitutes(NamedTuple):
    """What stands in, with the particles on dimension 0.

    Attributes:
        draws: By site, draws of the distribution inside the site's transforms.
        parameters: By parameter, unconstrained values.
        constraints: The constraints of those parameters.
        subsamples: By plate, the indices, which all the particles share.
    """

    draws: Mapping[str, Tensor] = {}
    parameters: Mapping[str, Tensor] = {}
    constraints: Mapping[str, Any] = {}
    subsamples: Mapping[str, Tensor] = {}

    def leaves(self) -> list[Tensor]:
        """The draws, and then the parameters."""
        return [*self.draws.values(), *self.parameters.values()]


@effectful(type="param")
def _announce(_: str, leaf: Tensor) -> Tensor:
    return leaf


class SubstitutionMessenger(Messenger):
    """Replaces sites by point masses, and parameters by other values, particle by particle.

    A site keeps its transforms, and the Jacobian's part of its density. The rest of that density is
    the caller's to add.

    Attributes:
        values: For the runs to come.
    """

    def __init__(self, values: Substitutes) -> None:
        super().__init__()
        self.values = values

    def __enter__(self) -> Self:
        # To the handlers outside, which deliver the gradients, these are parameters like any other.
        for i, leaf in enumerate(self.values.leaves()):
            if leaf.requires_grad:
                _announce(f"{ANNOUNCED}{i}", leaf, name=f"{ANNOUNCED}{i}")
        return super().__enter__()

    def _pyro_sample(self, msg: dict) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            msg["value"] = self.values.subsamples.get(name, msg["value"])
        elif name in self.values.draws:
            value, log_jacobian = Layers(fn).transform(self.values.draws[name][particle_index()])
            log_density = 0.0 if log_jacobian is None else -log_jacobian.expand(fn.batch_shape)
            msg["fn"] = Delta(value, log_density, len(fn.event_shape), validate_args=False)

    def _pyro_post_param(self, msg: dict) -> None:
        name = msg["name"]
        if name in self.values.parameters:
            constrain = transform_to(self.values.constraints[name])
            value: Any = constrain(self.values.parameters[name][particle_index()])
            value.unconstrained = getattr(msg["value"], "unconstrained", None)
            msg["value"] = value
