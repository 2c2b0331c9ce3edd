"""Fits the nested approximation q(θ) q(x | θ) to a model, if the model suits it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from ..laplace.conditional import Conditional, Solver
from ..laplace.hessian import Derivatives
from ..laplace.modes import require_one_mode_of_effects, require_one_mode_of_scales
from ..laplace.profile import Peak, find_peak, follow_axes
from ..laplace.roles import Roles
from ..laplace.tabulation import tabulate
from ..laplace.trace import Trace, UnsuitableError
from ..program.model.density import Density
from ..program.model.sites import Tensors
from .families.approximation import Approximation
from .families.choice import choose
from .families.layout import Layout
from .families.nested import Nested, NestedCoordinates
from .families.sparsity import size_of
from .search.starts import fresh_starts

__all__ = ["Multilevel", "centred_at", "coordinates_for", "regress", "suited"]

# Coordinates. Up to the first, a full-rank Gaussian is over before the Hessian has been planned. Up
# to the second that is still so, unless a hierarchy slows it down.
_FEW, _SOME = 32, 200
_MOST_SCALES = 16  # each costs some ten Hessians
_MOST_WORK = 50_000_000  # of one gradient, since a trace holds all its numbers at once
_STEPS = 50  # to the scales' mode, when it only serves HMC
_JITTER = 1e-3  # starting scales off zero, which is a saddle of many models
_STARTS, _RAY_SITES = 3, 12
# Of the regression: its most steps, its pairs of draws, and the KL divergence at which it is done.
_REGRESSIONS, _FEWEST_PAIRS, _MOST_PAIRS, _NEAR = 6, 16, 128, 0.05
_OVERSHOT = 3.0  # nats of ELBO, which the noise of so few draws does not explain


class Multilevel:
    """A model's scales and effects, and the search for their Laplace approximations.

    Raises:
        UnsuitableError: From any method, if the model turns out not to be of this kind.

    Attributes:
        latest: The conditional at the best scales so far.
    """

    def __init__(self, target: Density) -> None:
        self.target, names = target, list(target.sites)

        def density(*values: Tensor) -> Tensor:
            terms = target.terms_at(dict(zip(names, values, strict=True))).values()
            return torch.stack([term.sum().double() for term in terms]).sum()

        with _unsuitable_on_error():
            self._trace = Trace(density, [site.start for site in target.sites.values()])
        supports = (site.support for site in target.sites.values())
        positive = [i for i, support in enumerate(supports) if hasattr(support, "lower_bound")]
        self.roles = Roles(self._trace.tape, _MOST_SCALES, positive)
        self.scales = [names[i] for i in self.roles.scales]
        self._layout = Layout(
            target.sites, [*self.scales, *(n for n in names if n not in self.scales)], []
        )
        self._count = size_of({name: target.sites[name] for name in self.scales})
        self.latest: Conditional | None = None

    @property
    def hierarchical(self) -> bool:
        """Whether a scale acts on effects, and not only on the data."""
        structure = self.target.structure
        priors = (
            name for name in (*structure.sites, *structure.factors) if name not in self.scales
        )
        parents = self.target.dependencies() if self.scales and not self.roles.non_centred else {}
        scaled = any(parents.get(name, frozenset()).intersection(self.scales) for name in priors)
        return scaled or bool(self.roles.non_centred)

    def approximation(
        self, steps: int, report: Callable[[float], None], alone: bool
    ) -> Nested | None:
        """q before any regression, or None if the steps run out.

        If it is to stand ``alone``, no other search looks for modes, so there must be just one.
        """

        def note(found: Conditional) -> None:
            self.latest = found
            report(float(found.values) + found.effects.numel() * math.log(2 * math.pi) / 2)

        sites = self.target.sites
        scales, effects = self._split({name: site.start[None] for name, site in sites.items()})
        _, widths = self._split({name: site.spread[None] for name, site in sites.items()})
        with _unsuitable_on_error():
            solver = Solver(Derivatives(self._trace, self.roles, self.target.compile))
            first = solver.first(
                scales, effects + _JITTER * widths * torch.randn_like(effects), widths
            )
            note(first)
            if (peak := find_peak(solver, first, steps, note)) is None:
                return None
            if alone:
                self._require_one_mode(solver, peak)
            q = Nested(self.target, self.scales)
            q.adopt(tabulate(solver.derivatives, peak.centre, follow_axes(solver, peak)))
        return q

    def restart(self) -> Density:
        """The target, with its sites starting from the latest conditional."""
        if (at := self.latest) is None:
            return self.target
        start = self._layout.unpack(torch.cat([at.scales, at.effects * at.units], 1)[0])
        narrow = torch.full_like(at.scales, float(at.widths.min().clamp(max=0.1)))
        spread = self._layout.unpack(torch.cat([narrow, at.widths * at.units], 1)[0])
        return self.target.variant({n: {"start": x, "spread": spread[n]} for n, x in start.items()})

    def _split(self, draws: Tensors) -> tuple[Tensor, Tensor]:
        flat = self._layout.pack([draws[name] for name in self._layout.names])
        return flat[:, : self._count], flat[:, self._count :]

    def _require_one_mode(self, solver: Solver, peak: Peak) -> None:
        """Rays move one site at a time, or the many concave ones would hide one that is not."""
        centre, sites = peak.centre, self.target.sites
        fresh = fresh_starts(self.target, _STARTS)
        here = self._layout.unpack(torch.cat([centre.scales, centre.effects * centre.units], 1))
        effects = sorted(set(sites) - set(self.scales), key=lambda n: (sites[n].start.numel(), n))
        moved = [{name: fresh[name][:1]} for name in effects[:_RAY_SITES]]
        moved += [{name: -x for name, x in one.items()} for one in moved]
        rays = torch.cat([self._split(here | one)[1] for one in moved])
        scales, starts = self._split(fresh)
        require_one_mode_of_effects(solver, centre, rays, starts)
        signed = [name for name in self.scales if sites[name].transform is None]
        if mirrored := [self._split(here | {name: -here[name]})[0] for name in signed]:
            require_one_mode_of_scales(solver, centre, torch.cat(mirrored), ascend=False)
        if self.roles.kernels:
            require_one_mode_of_scales(solver, centre, scales, ascend=True)


def suited(target: Density, family: str) -> Multilevel | None:
    """The model's scales and effects, if the nested approximation is the first thing to try."""
    size, structure = size_of(target.sites), target.structure
    if family not in ("auto", "hierarchical") or size <= _FEW or not _is_traceable(target):
        return None
    if target.leaves or structure.summed or (target.tall and size <= _SOME):
        return None
    found = Multilevel(target)
    # Without a funnel, an exact sparse Gaussian or a conjugate family has nothing to gain.
    if not found.hierarchical and (
        size <= _SOME or (plan := choose(target, "auto")).complete or plan.factors
    ):
        return None
    target.use_all_rows()
    return found


def centred_at(q: Approximation) -> Density:
    """q's target, with its continuous sites unconstrained, and starting at q's centre."""
    plain = q.whitening()
    origin = torch.zeros(1, plain.size, dtype=torch.float64, device=plain.target.device)
    return plain.target.variant({n: {"start": x[0]} for n, x in plain.draws(origin).items()})


def coordinates_for(q: Approximation) -> NestedCoordinates | None:
    """Coordinates for HMC that follow the scales, from a start at q, if there are such."""
    if isinstance(q, Nested):
        return q.whitening()
    if q.jumps or not _is_traceable(q.target) or len(q.target.sites) < 2:
        return None
    with suppress(UnsuitableError):
        found = Multilevel(centred_at(q))
        if found.scales and (nested := found.approximation(_STEPS, lambda _: None, alone=False)):
            regress(nested, _REGRESSIONS, lambda _: None)
            return nested.whitening()
    return None


def regress(q: Nested, steps: int, report: Callable[[float], None]) -> bool:
    """Moves q from Laplace's approximation towards the ELBO's optimum. False if steps ran out."""
    pairs = max(_FEWEST_PAIRS, 3 * q.transport.scales, min(q.target.affordable(2), _MOST_PAIRS))
    q.target.expect(_REGRESSIONS * pairs)
    rate, best, kept = 1.0, -math.inf, q.gaussian
    for step in range(min(steps, _REGRESSIONS)):
        before = q.gaussian
        elbo, distance = q.regress(pairs, rate / (1 + step // 2))
        if elbo < best - _OVERSHOT:
            q.gaussian, rate = kept, rate / 3
            continue
        best, kept = elbo, before
        report(elbo)
        if distance < _NEAR:
            return True
    return steps >= _REGRESSIONS


def _is_traceable(target: Density) -> bool:
    plain = target.differentiable and target.mapper.mapped and not target.random
    continuous = not any(site.discrete or site.placeholder for site in target.sites.values())
    return plain and continuous and target.shards is None and target.work < _MOST_WORK


@contextmanager
def _unsuitable_on_error() -> Iterator[None]:
    """An operator that torch cannot map or differentiate here leaves the general path to serve."""
    try:
        yield
    except RuntimeError as error:
        sentence = str(error).partition("\n")[0].partition(". ")[0]
        raise UnsuitableError(f"its trace fails with '{sentence}'") from error
