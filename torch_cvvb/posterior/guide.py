"""A fitted approximation as an ordinary Pyro guide."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam
from torch import Tensor
from torch.distributions import constraints

from ..fitting.families.approximation import Approximation
from ..fitting.families.exponential import Factor
from ..fitting.families.layout import Layout
from ..fitting.families.members import arguments
from ..fitting.families.mixture import Mixture
from ..fitting.families.nested import Nested
from ..fitting.families.product import Product
from ..fitting.families.whitening import Gaussian
from ..laplace.transport import Tables, Transport
from ..natgrad.banded import BandedGaussian
from ..natgrad.cyclic_reduction import InnovationMap, second_moments
from ..program.mapping import Mapper, validation
from ..program.model.replay import ChangedSitesError
from ..program.model.runner import Runner
from ..program.model.sites import Site, Tensors
from ..program.model.values import site_values
from ..vmap.random_state import seeded
from .labels import conditionals, particle_rows
from .report import quantiles_of
from .sampling import NUMBERS_AT_ONCE, gathered

__all__ = ["Guide"]

_AUXILIARY = {"is_auxiliary": True}
# For quantiles that have no formula. The most give the 5% point to about 0.015 sd.
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000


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
        self._nested = isinstance(q, Nested)
        self._smooth = target.differentiable
        self._dtype = _widest(target.sites.values())
        self._mapper = Mapper()
        if any(site.placeholder for site in target.sites.values()):
            return  # every site is summed out
        if isinstance(q, Mixture):
            self._layout = q.layout
            locs, scales, logits = q.tensors()
            self._learn("loc", locs)
            self._learn("scale_tril", scales, constraints.lower_cholesky)
            self.register_buffer("logits", logits.to(self._dtype))
        elif isinstance(q, Nested):
            self._layout = q.layout
            self._learn_nested(q)
        elif isinstance(q, Product):
            if q.gaussian is not None:
                self._layout = q.gaussian.layout
                self._learn_gaussian(q.gaussian.q)
            for index, factor in enumerate(q.factors.factors.values()):
                self._learn_factor(f"factor{index}", factor)

    def _learn(self, name: str, value: Tensor, constraint: Any = constraints.real) -> None:
        value = value.detach().to(self._dtype).clone(memory_format=torch.contiguous_format)
        setattr(self, name, PyroParam(value, constraint))

    def _learn_nested(self, q: Nested) -> None:
        """The Gaussian can be trained further. The map that it goes through is fixed."""
        loc, root, shift, spread = q.gaussian
        if len(loc):
            self._learn("loc", loc)
            self._learn("scale_tril", root, constraints.lower_cholesky)
        self._learn("noise_loc", shift)
        self._learn("noise_scale", spread, constraints.positive)
        for name, table in zip(Tables._fields, q.transport.tables, strict=True):
            self.register_buffer(f"map_{name}", table)

    def _transported(self, u: Tensor | None, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The flat draws and their log Jacobians, for any batch shape."""
        transport = Transport(Tables(*(getattr(self, f"map_{name}") for name in Tables._fields)))
        batch, rows = noise.shape[:-1], noise.reshape(-1, noise.size(-1))
        u = rows[:, :0] if u is None else u.reshape(len(rows), -1)
        theta, x, log_jacobian, _ = transport.forward(u, rows)
        return torch.cat([theta, x], 1).view(*batch, -1), log_jacobian.to(x).view(batch)

    def _learn_gaussian(self, q: Gaussian) -> None:
        self._learn("loc", q.loc)
        if isinstance(q, BandedGaussian):
            self._learn("links", q.links)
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
        latent = target.structure.latent
        for site in latent.values():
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

        def hand_on(site: Site, value: Tensor, change: Tensor | None) -> None:
            with inside(site):
                if not (site.discrete or site.direct):
                    log_density = 0.0 if change is None else -change
                    delta = dist.Delta(value, log_density, len(site.event_shape))
                    value = pyro.sample(site.name, delta)
                elif change is not None:
                    pyro.factor(f"{site.name}_idle", -change, has_rsample=True)
            values[site.name] = value

        draws, values = self._sample_own(indices, inside), Tensors()
        # Only the model itself knows a support or a mask that changes from run to run.
        late = [n for n, site in latent.items() if site.masked or (site.moving and site.dependent)]
        for name, site in latent.items():
            if name in draws and name not in late:
                hand_on(site, *site.constrain(draws[name]))
        if target.structure.summed:
            given = partial(conditionals, draws=dict(draws), indices=indices, mapper=self._mapper)
            for name, conditional in self._at(args, kwargs, given).items():
                with inside(latent[name]):
                    values[name] = draws[name] = pyro.sample(name, conditional(draws))
        if late:
            replay = partial(Runner.run, draw=draws, batches=indices, score=False, selected=True)
            with validation(False):
                run = self._at(args, kwargs, replay)
            for name in late:
                hand_on(latent[name], run.values[name], run.changes[name])
        return {name: values[name] for name in latent}

    def median(self, *args: Any, **kwargs: Any) -> Tensors:
        """The median of each latent site. Arguments are ignored, as by Pyro's autoguides.

        A Gaussian site whose constraint ties its entries, such as a simplex, gets the value that
        the Gaussian's centre stands for, which keeps the constraint.
        """
        return {name: x[0] for name, x in self._quantiles([0.5], centre=True).items()}

    def quantiles(self, quantiles: Sequence[float] | Tensor, *args: Any, **kwargs: Any) -> Tensors:
        """For each latent site, these quantiles of each entry, along dimension 0."""
        levels = torch.as_tensor(quantiles, dtype=torch.float64).flatten()
        if not (len(levels) and (levels >= 0).all() and (levels <= 1).all()):
            raise ValueError(f"quantiles must be numbers from 0 to 1, not {quantiles!r}.")
        return self._quantiles(levels.tolist(), centre=False)

    @torch.no_grad()
    def _quantiles(self, levels: list[float], centre: bool) -> Tensors:
        """By formula where a Gaussian coordinate is mapped on its own, and otherwise by draws."""
        (target,) = self._target
        latent, found = target.structure.latent, Tensors()
        with poutine.block(), self._pyro_context, validation(False), seeded(0):
            if self._layout is not None and self._nested:
                flat, _ = self._transported(getattr(self, "loc", None), self.noise_loc)
                for name, x in self._layout.unpack(flat[None]).items() if centre else ():
                    if latent[name].support.event_dim and not latent[name].dependent:
                        found[name] = latent[name].constrain(x)[0]
            elif self._layout is not None and not self._mixture:
                loc, spread = self.loc, self._spread(self._layout)
                normal = torch.special.ndtri(loc.new_tensor(levels))[:, None]
                # A bijection may fall, so take each quantile from both ends.
                low, high = (self._layout.unpack(loc + z * spread) for z in (normal, -normal))
                for name, site in latent.items():
                    if (
                        name in low
                        and not site.dependent
                        and (centre or not site.support.event_dim)
                    ):
                        one, other = site.constrain(low[name])[0], site.constrain(high[name])[0]
                        lower = (normal < 0).view(-1, *[1] * (one.dim() - 1))
                        found[name] = torch.where(lower, one.minimum(other), one.maximum(other))
            if rest := [name for name in latent if name not in found]:
                draws = self._many_values(rest)
                found |= {name: quantiles_of(x, levels) for name, x in draws.items()}
        return {name: found[name] for name in latent}

    def _spread(self, layout: Layout) -> Tensor:
        """The standard deviation of each of the Gaussian's coordinates."""
        rows = [self.scale_tril.square().sum(-1)] if layout.dense else []
        for i in range(len(layout.batches)):
            block = torch.atleast_3d(getattr(self, f"block{i}"))
            if layout.chained:
                rows.append(second_moments(self.links, block)[0].diagonal(0, 1, 2).flatten())
            else:
                rows.append(block.square().sum(-1).flatten())
            if layout.dense:
                rows[-1] = rows[-1] + (
                    getattr(self, f"coupling{i}") @ self.scale_tril
                ).square().sum(-1)
        return torch.cat(rows).sqrt()

    def _many_values(self, names: list[str]) -> Tensors:
        (target,) = self._target
        latent = target.structure.latent.values()
        size, dims = sum(s.start.numel() for s in latent), max(len(s.batch_shape) for s in latent)
        count = max(_FEWEST_DRAWS, min(_MOST_DRAWS, NUMBERS_AT_ONCE // size))
        chunk = max(1, NUMBERS_AT_ONCE // size)

        def values(count: int) -> Tensors:
            with pyro.plate("_posterior_draws", count, dim=-1 - dims):
                draws = self._sample_own({}, lambda site: ExitStack())
            draws = {
                n: particle_rows(target.sites[n], x, [count] + [1] * dims) for n, x in draws.items()
            }
            found = site_values(target, draws, {}, deterministic=False)
            return {name: found[name] for name in names}

        return gathered((values(min(chunk, count - i)) for i in range(0, count, chunk)), count)

    def _sample_own(self, indices: Tensors, inside: Callable[[Site], ExitStack]) -> Tensors:
        """Draws of the sites that q has, in q's form."""
        sites = self._target[0].sites
        draws = {name: site.start for name, site in sites.items() if site.placeholder}
        draws |= {name: sites[name].select(x, indices) for name, x in self._sample_flat().items()}
        for name in self._factors:
            with inside(sites[name]):
                draws[name] = self._sample_factor(sites[name], indices)
        return draws

    def _sample_flat(self) -> Tensors:
        layout = self._layout
        if layout is None:
            return {}
        if self._nested:
            flat = self._sample_nested()
        else:
            flat = self._sample_mixture() if self._mixture else self._sample_gaussian(layout)
        # An enclosing plate of particles gives flat a batch shape that ends in ones.
        outer, draws = flat.shape[:-1], {}
        for name, x in layout.unpack(flat).items():
            site = self._target[0].sites[name]
            batch_shape = torch.broadcast_shapes(outer, site.batch_shape)
            draws[name] = x.reshape(batch_shape + site.start.shape[len(site.batch_shape) :])
        return draws

    def _sample_nested(self) -> Tensor:
        u = None
        if hasattr(self, "loc"):
            scales = dist.MultivariateNormal(self.loc, scale_tril=self.scale_tril)
            u = pyro.sample("_posterior_scales", scales, infer=_AUXILIARY)
        noise = dist.Normal(self.noise_loc, self.noise_scale).to_event(1)
        flat, log_jacobian = self._transported(
            u, pyro.sample("_posterior_noise", noise, infer=_AUXILIARY)
        )
        return pyro.sample("_posterior_flat", dist.Delta(flat, -log_jacobian, 1), infer=_AUXILIARY)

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
            centre = torch.zeros_like(loc) if layout.chained else loc
            if shape[1] == 1:
                blocks = dist.Normal(centre, scale).to_event(2)
            else:
                blocks = dist.MultivariateNormal(centre, scale_tril=scale).to_event(1)
            x = pyro.sample(f"_posterior_blocks{i}", blocks, infer=_AUXILIARY)
            if layout.chained:  # those were the innovations
                chain = InnovationMap(self.links).propagate(x.reshape(-1, *shape).permute(1, 2, 0))
                x = loc + chain.permute(2, 0, 1).reshape(x.shape)
            parts.append(x.flatten(-2))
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

    def _at(self, args: tuple, kwargs: dict, use: Callable[[Runner], Any]) -> Any:
        """Uses the model at the guide's arguments, or at the fitted ones if those lack the data."""
        (target,) = self._target
        if args or kwargs:
            with suppress(ChangedSitesError):
                return use(target.rebound(args, kwargs))
        return use(target)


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
