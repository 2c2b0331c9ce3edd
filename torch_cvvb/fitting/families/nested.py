"""q(θ) q(x | θ): a Gaussian in the coordinates of a nested Laplace approximation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...laplace.marginals import quantiles_of
from ...laplace.trace import UnsuitableError
from ...laplace.transport import Tables, Transport
from ...mcmc import hmc
from ...program.model.density import Density, finite_or_impossible
from ...program.model.runner import OVERHEAD
from ...program.model.sites import Tensors
from .approximation import Approximation, State
from .layout import Layout
from .whitening import Coordinates

__all__ = ["Nested", "NestedCoordinates"]

_DIVISIONS, _BEYOND = 3, 1.6  # of each interval of a scale's profile, and its reach past the knots
_STRETCH = 2.5  # of one scale in a broad draw, which takes a tenth of them past four sds
# Coefficients of the map, which then stay in the cache, and draws that repay reading its tables.
_NUMBERS_AT_ONCE, _FEWEST_AT_ONCE = 250_000, 16
_LONGEST_STEP, _WIDENING = 3.0, 2.0  # the most that one regression moves a mean, in sds, or an sd
# The least ratio of an effect's conditional sds at the ends of a scale's 95% interval, in a funnel.
_FUNNEL = 4.0


class Nested(Approximation):
    """The transport map's arguments are Gaussian: correlated for the scales, independent for x.

    Arguments:
        target: The density.
        scales: The sites of θ. All the others are effects.

    Attributes:
        gaussian: The mean and Cholesky factor for the scales, and the mean and sd for the effects.
    """

    def __init__(self, target: Density, scales: Sequence[str]) -> None:
        effects = [name for name in target.sites if name not in scales]
        self.scales, self.layout = list(scales), Layout(target.sites, [*scales, *effects], [])
        super().__init__(target, self.layout.size)
        self.dtype = max((x.dtype for x in self.layout.starts), key=lambda dtype: dtype.itemsize)
        self.transport: Transport
        self.gaussian: list[Tensor] = []

    def adopt(self, tables: Tables) -> None:
        """Takes a map, and gives each scale the marginal that the ELBO has along its axis."""
        d, n = torch.zeros_like(tables.middle), torch.zeros_like(tables.origin)
        self.set_tensors([d, (d + 1).diag(), n, n + 1, *tables])
        if not len(d):
            return
        grid = torch.stack([_spanning(starts[1:]) for starts in tables.starts[: len(d)]])
        moves = (grid[..., None] * torch.eye(len(d)).to(grid)[:, None]).flatten(0, 1)
        # With signs for noise, an error in the map changes the values only to second order.
        signs = (
            torch.empty_like(n, dtype=self.dtype)
            .bernoulli_()
            .mul_(2)
            .sub_(1)
            .expand(len(moves), -1)
        )
        values = torch.zeros_like(moves[:, 0])
        for noise in (signs, -signs):
            flat, log_jacobian = self.whitening().mapped(torch.cat([moves.to(noise), noise], 1))
            values += (
                finite_or_impossible(
                    self.target.log_density(self.layout.unpack(flat)) + log_jacobian
                )
                / 2
            )
        quantiles = tables.middle[:, None] + quantiles_of(grid, values.view_as(grid))
        self.set_tensors([*self.gaussian, *tables._replace(quantiles=quantiles)])
        if not (self.transport.tables.quantiles.diff() > 0).all():
            raise UnsuitableError("its dtype cannot resolve the spread of its scales")

    def tensors(self) -> State:
        return [*self.gaussian, *self.transport.tables] if self.gaussian else []

    def set_tensors(self, tensors: Sequence[Tensor]) -> None:
        cast = [x.to(self.dtype) if x.is_floating_point() else x for x in tensors]
        self.gaussian = cast[:4]
        if cast:
            self.transport = Transport(Tables(*cast[4:]))

    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        return self._at(self._noise(count))

    def sample_broadly(self, count: int) -> tuple[Tensors, Tensor, Tensor]:
        """r stretches the noise of one scale, or of one effect if there is none."""
        noise, width = self._noise(2 * count), self.transport.scales or self.size
        rows = torch.arange(count, 2 * count, device=noise.device)
        noise[rows, torch.randint(width, (count,), device=noise.device)] *= _STRETCH
        log_ratio = (0.5 * (1 - _STRETCH**-2) * noise[:, :width].double().square()).logsumexp(1)
        return *self._at(noise), log_ratio - math.log(_STRETCH * width)

    def whitening(self) -> "NestedCoordinates":
        return NestedCoordinates(self)

    def shrink(self, factor: float) -> None:
        loc, root, shift, spread = self.gaussian
        self.gaussian = [loc, root * factor, shift, spread * factor]

    def regress(self, pairs: int, rate: float) -> tuple[float, float]:
        """A step of stochastic linear regression on the gradient, at antithetic draws.

        Returns the ELBO before it, and the KL divergence that a full step would cover in θ.
        """
        loc, root, shift, spread = self.gaussian
        noise, d = self._noise(pairs), len(loc)
        noise = torch.cat([noise, -noise]).double()
        values, gradient = self.whitening().evaluate(noise)
        if not (finite := values.isfinite().view(2, -1).all(0).repeat(2)).any():
            return -math.inf, math.inf
        noise, residual = noise[finite], (gradient + noise)[finite]  # zero, if q is exact
        elbo = float((values[finite] - _log_normal(noise)).mean())
        slope = residual.mean(0)
        bend = torch.linalg.lstsq(noise[:, :d], residual[:, :d]).solution if d else noise[:0, :0]
        precisions, axes = torch.linalg.eigh(torch.eye(d).to(bend) - (bend + bend.mT) / 2)
        precisions = precisions.clamp(_WIDENING**-2, _WIDENING**2)
        move = axes @ (slope[:d] @ axes / precisions)
        gain = float(move @ slope[:d]) / 2
        move = rate * move / (move.norm() / _LONGEST_STEP).clamp(min=1)
        wider = root.double() @ (axes * precisions ** (-rate / 2))
        # A marginal is at least as wide as its profile, which the ELBO's optimum need not be.
        wider = torch.linalg.cholesky(wider @ wider.mT)
        wider = wider / wider.norm(dim=1, keepdim=True).clamp(max=1)
        stretch = torch.linalg.solve_triangular(root.double(), wider, upper=False)
        distance = gain + float((stretch - torch.eye(d).to(stretch)).square().sum()) / (2 * rate**2)
        own = 1 - (noise * residual)[:, d:].sum(0) / noise[:, d:].square().sum(0)
        own = own.clamp(1, _WIDENING**2).where(own > 1, own.clamp(min=1 / _WIDENING))
        self.gaussian = [
            loc + root @ move.to(loc),
            wider.to(root),
            shift + spread * (rate * slope[d:] / own.clamp(min=1)).clamp(-1, 1).to(shift),
            spread * own.pow(-rate / 2).to(spread),
        ]
        return elbo, distance

    def _noise(self, count: int) -> Tensor:
        return torch.randn(count, self.size, dtype=torch.float32, device=self.target.device)

    def _at(self, noise: Tensor) -> tuple[Tensors, Tensor]:
        flat, log_jacobian = self.whitening().mapped(noise)
        return self.layout.unpack(flat), _log_normal(noise.double()) - log_jacobian


class NestedCoordinates(Coordinates):
    """Points that are standard normal under a nested q."""

    def __init__(self, q: Nested) -> None:
        self.target, self.size, self.names = q.target, q.size, q.layout.names
        self.globals = q.transport.scales
        self._q, self._gaussian, self._transport = q, q.gaussian, q.transport
        _, root, _, spread = q.gaussian
        self._log_volume = root.diagonal().double().log().sum() + spread.double().log().sum()
        t = q.transport.tables
        self._numbers = q.size + sum(x[0].numel() for x in (t.links, t.head))
        self._batch = max(_FEWEST_AT_ONCE, _NUMBERS_AT_ONCE // self._numbers)

    @property
    def funnel(self) -> str | None:
        """The scale that changes an effect's conditional sd most, if that is by a large factor."""
        loc, root, *_ = self._gaussian
        if not len(loc):
            return None
        steps = (2 * root.norm(dim=1)).diag()
        low, high = (self._transport.log_scales(loc + sign * steps) for sign in (-1, 1))
        ratio, axis = (high - low).abs().amax(1).max(0)
        owners = [
            name for name in self._q.scales for _ in range(self.target.sites[name].start.numel())
        ]
        return owners[int(axis)] if ratio > math.log(_FUNNEL) else None

    def cost(self, count: int) -> int:
        t = self._transport.tables
        products = sum(x.numel() for x in (t.log_scales, t.dense, t.links, t.head, t.correlation))
        return OVERHEAD * (8 + len(t.ends)) // 8 + count * (4 * self._numbers + products // 20)

    def start(self, q: Approximation, count: int) -> tuple[Tensor, Tensors]:
        return torch.randn(count, self.size, dtype=torch.float64, device=self.target.device), {}

    def mapped(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The flat draws, and the log Jacobian."""
        flats, log_jacobians = [], []
        for part in points.split(self._batch):
            theta, x, log_jacobian, _ = self._transport.forward(*self._arguments(part))
            flats.append(torch.cat([theta, x], 1))
            log_jacobians.append(log_jacobian)
        return torch.cat(flats), torch.cat(log_jacobians) + self._log_volume

    def draws(self, points: Tensor) -> Tensors:
        return self._q.layout.unpack(self.mapped(points)[0])

    def state(self, points: Tensor, discrete: Tensors) -> hmc.State:
        if len(points) > self._batch:
            _, *parts, drawn = zip(
                *(self.state(x, {}) for x in points.split(self._batch)), strict=True
            )
            values, gradient = map(torch.cat, parts)
            joined = {name: torch.cat([part[name] for part in drawn]) for name in self.names}
            return hmc.State(points, values, gradient, joined)
        _, root, _, spread = self._gaussian
        theta, x, log_jacobian, transpose = self._transport.forward(*self._arguments(points))
        draws = self._q.layout.unpack(torch.cat([theta, x], 1))
        values, gradients, _ = self.target.gradient(draws, self.names)
        flat = torch.cat([part.reshape(len(points), -1) for part in gradients], 1).to(x)
        to_u, to_noise = transpose(*flat.tensor_split([len(root)], 1))
        gradient = torch.cat([to_u @ root, to_noise * spread], 1).double()
        values = values + log_jacobian + self._log_volume
        values = finite_or_impossible(values + 0 * gradient.sum(1))
        return hmc.State(points, values, gradient.nan_to_num_(0, 0, 0), draws)

    def _arguments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        loc, root, shift, spread = self._gaussian
        first, rest = points.to(loc).tensor_split([len(loc)], 1)
        return loc.addmm(first, root.mT), shift.addcmul(spread, rest)


def _spanning(knots: Tensor) -> Tensor:
    """Points that divide the intervals between the knots evenly, and go on past the last."""
    count, knots = _DIVISIONS * (len(knots) + 1) + 1, knots[knots.isfinite()]
    ends = torch.cat([_BEYOND * knots[:1], knots, _BEYOND * knots[-1:]])
    return torch.nn.functional.interpolate(
        ends[None, None], count, mode="linear", align_corners=True
    )[0, 0]


def _log_normal(noise: Tensor) -> Tensor:
    return -0.5 * (noise.square().sum(1) + noise.size(1) * math.log(2 * math.pi))
