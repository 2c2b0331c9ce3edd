"""A fitted approximation as an ordinary Pyro guide."""

import uuid
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam
from torch import Tensor
from torch.distributions import constraints

from ....optim.gaussian import BlockGaussian
from ...program.mapping import validation
from ...program.replay import Replay
from ...program.sites import Site, Tensors
from ..families.approximation import Approximation
from ..families.exponential import Factor
from ..families.layout import Layout
from ..families.members import arguments
from ..families.mixture import Mixture
from ..families.product import Product

__all__ = ["Guide"]

_AUXILIARY = {"is_auxiliary": True}


class Guide(PyroModule):
    """Draws unconstrained values at auxiliary sites, and hands them on through Delta sites.

    Its parameters are copies of the approximation's. They get a prefix of their own in Pyro's
    store, so that two posteriors never overwrite each other.
    """

    def __init__(self, q: Approximation) -> None:
        super().__init__(name=f"Posterior_{uuid.uuid4().hex[:8]}")
        target = q.target
        self._target = (target,)  # in a tuple, so that the model does not become a submodule
        self._layout: Layout | None = None
        self._factors: dict[str, tuple[type, dict[str, str], dict[str, Tensor]]] = {}
        self._mixture = isinstance(q, Mixture)
        self._smooth = target.differentiable
        self._dtype = _widest(target.sites.values())
        if isinstance(q, Mixture):
            self._layout = q.layout
            locs, scales, logits = q.tensors()
            self._learn("loc", locs)
            self._learn("scale_tril", scales, constraints.lower_cholesky)
            self.register_buffer("logits", logits.to(self._dtype))
        elif isinstance(q, Product):
            if q.gaussian is not None:
                self._layout = q.gaussian.layout
                self._learn_gaussian(q.gaussian.q)
            for index, factor in enumerate(q.factors.factors.values()):
                self._learn_factor(f"factor{index}", factor)

    def _learn(self, name: str, value: Tensor, constraint: Any = constraints.real) -> None:
        value = value.detach().to(self._dtype).clone(memory_format=torch.contiguous_format)
        setattr(self, name, PyroParam(value, constraint))

    def _learn_gaussian(self, q: BlockGaussian) -> None:
        self._learn("loc", q.loc)
        if len(q.scale):
            self._learn("scale_tril", q.scale, constraints.lower_cholesky)
        for i, (coupling, block) in enumerate(zip(q.couplings, q.blocks, strict=True)):
            if block.size(-1) == 1:
                self._learn(f"block{i}", block[..., 0], constraints.positive)
            else:
                self._learn(f"block{i}", block, constraints.lower_cholesky)
            if len(q.scale):  # as slopes on the dense coordinates rather than on their noise
                flat = coupling.flatten(0, 1)
                slopes = torch.linalg.solve_triangular(q.scale, flat, upper=False, left=False)
                self._learn(f"coupling{i}", slopes)

    def _learn_factor(self, prefix: str, factor: Factor) -> None:
        member = factor.q.unwrapped
        names = {}
        for argument, (value, constraint) in arguments(member).items():
            names[argument] = f"{prefix}_{argument}"
            self._learn(names[argument], value, constraint)
        fixed = {"total_count": member.total_count} if isinstance(member, dist.Binomial) else {}
        self._factors[factor.site.name] = type(member), names, fixed

    def forward(self, *args: Any, **kwargs: Any) -> Tensors:
        """Samples every latent site of the model, and returns their values."""
        (target,) = self._target
        plates, indices = {}, {}
        for site in target.sites.values():
            for plate in site.plates:
                if plate.name not in plates:
                    size = None if plate.size == -1 else plate.size
                    batch = plate.batch if plate.batch < plate.size else None
                    plates[plate.name] = pyro.plate(
                        plate.name, size, batch, dim=plate.dim, device=target.device
                    )
                    if batch is not None:
                        indices[plate.name] = plates[plate.name].indices

        def inside(site: Site) -> ExitStack:
            stack = ExitStack()
            for plate in site.plates:
                stack.enter_context(plates[plate.name])
            return stack

        draws = {n: target.sites[n].select(x, indices) for n, x in self._sample_flat().items()}
        for name in self._factors:
            with inside(target.sites[name]):
                draws[name] = self._sample_factor(target.sites[name], indices)
        values, changes = self._constrain(draws, indices, args, kwargs)
        for name, site in target.sites.items():
            change = changes[name]
            with inside(site):
                if not (site.discrete or site.direct):
                    delta = dist.Delta(
                        values[name], 0.0 if change is None else -change, len(site.event_shape)
                    )
                    values[name] = pyro.sample(name, delta)
                elif change is not None:
                    pyro.factor(f"{name}_idle", -change, has_rsample=True)
        return {name: values[name] for name in target.sites}

    def _sample_flat(self) -> Tensors:
        layout = self._layout
        if layout is None:
            return {}
        flat = self._sample_mixture() if self._mixture else self._sample_gaussian(layout)
        # An enclosing plate of particles gives flat a batch shape that ends in ones.
        outer, draws = flat.shape[:-1], {}
        for name, x in layout.unpack(flat).items():
            site = self._target[0].sites[name]
            batch_shape = torch.broadcast_shapes(outer, site.batch_shape)
            draws[name] = x.reshape(batch_shape + site.start.shape[len(site.batch_shape) :])
        return draws

    def _sample_mixture(self) -> Tensor:
        components = dist.MultivariateNormal(self.loc, scale_tril=self.scale_tril)
        mixture = _FixedWeightMixture(dist.Categorical(logits=self.logits), components)
        return pyro.sample("_posterior_mixture", mixture, infer=_AUXILIARY)

    def _sample_gaussian(self, layout: Layout) -> Tensor:
        head, *tails = self.loc.split([layout.dense, *(n * b for n, b in layout.batches)])
        parts = []
        if layout.dense:
            dense = dist.MultivariateNormal(head, scale_tril=self.scale_tril)
            parts.append(
                pyro.sample("_posterior_dense", dense.has_rsample_(self._smooth), infer=_AUXILIARY)
            )
        for i, (loc, shape) in enumerate(zip(tails, layout.batches, strict=True)):
            if layout.dense:
                loc = loc + (parts[0] - head) @ getattr(self, f"coupling{i}").mT
            loc, scale = loc.unflatten(-1, shape), getattr(self, f"block{i}")
            if shape[1] == 1:
                blocks = dist.Normal(loc, scale).to_event(2)
            else:
                blocks = dist.MultivariateNormal(loc, scale_tril=scale).to_event(1)
            parts.append(pyro.sample(f"_posterior_blocks{i}", blocks, infer=_AUXILIARY).flatten(-2))
        return torch.cat(parts, -1)

    def _sample_factor(self, site: Site, indices: Tensors) -> Tensor:
        family, names, fixed = self._factors[site.name]
        dtype = site.start.dtype if site.start.is_floating_point() else self._dtype
        given = {argument: getattr(self, name) for argument, name in names.items()} | fixed
        member = family(**{a: site.select(x, indices, True).to(dtype) for a, x in given.items()})
        member = member.to_event(len(member.batch_shape) - len(site.batch_shape))
        if not self._smooth:
            member.has_rsample_(False)
        if site.discrete or site.direct:
            return pyro.sample(site.name, member)
        return pyro.sample(f"{site.name}_unconstrained", member, infer=_AUXILIARY)

    def _constrain(
        self, draws: Tensors, indices: Tensors, args: tuple, kwargs: dict
    ) -> tuple[Tensors, dict[str, Tensor | None]]:
        """Only the model itself knows a support or a mask that changes from run to run."""
        (target,) = self._target
        fixed = all(
            not site.idle
            and not (site.moving and (site.dependent or indices or not target.differentiable))
            for site in target.sites.values()
        )
        if fixed:
            pairs = {name: site.constrain(draws[name]) for name, site in target.sites.items()}
            return {n: pair[0] for n, pair in pairs.items()}, {n: p[1] for n, p in pairs.items()}
        if not (args or kwargs):
            args, kwargs = target.args, target.kwargs
        run = Replay(target.structure, draws, indices, score=False, selected=True)
        with poutine.block(), validation(False), run:
            target.model(*args, **kwargs)
        return run.values, run.changes


class _FixedWeightMixture(dist.MixtureSameFamily):
    """With constant weights, a draw from the chosen component is a reparameterised one."""

    has_rsample = True

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.component_distribution.rsample(sample_shape)
        shape = (*sample_shape, *self.batch_shape)
        weights = self.mixture_distribution.expand(shape)
        return draws.take_along_dim(weights.sample()[..., None, None], -2).squeeze(-2)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_FixedWeightMixture":
        labels, components = self.mixture_distribution, self.component_distribution
        shape = (*batch_shape, components.batch_shape[-1])
        return _FixedWeightMixture(labels.expand(batch_shape), components.expand(shape))


def _widest(sites: Any) -> torch.dtype:
    dtypes = {site.start.dtype for site in sites if site.start.is_floating_point()}
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=torch.get_default_dtype())
