"""The gradient and the sparse Hessian of a traced log density, to its effects.

A term depends on at most one coordinate of each colour. So when all the coordinates of two colours
move at once, each term's second difference reports on its own pair. With c colours, c² + c + 1
evaluations of the terms give every entry, however many levels the factors have. A hub's column is
a difference of gradients.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import deadline
from ..jit import Compile, Recorded
from ..jit.tape import Call
from .cholesky import add_at, take
from .dependence import MOST_COLUMNS, Dependence
from .elimination import Elimination
from .graph import colouring, unique_pairs
from .operators import summed_dims
from .roles import Roles
from .trace import Trace, UnsuitableError

__all__ = ["Derivatives"]

# Steps, in conditional sds. Each balances truncation against the rounding of float64.
_TERM_STEP, _HUB_STEP = 1e-2, 1e-5
_RESOLVED = 1e-9  # of the log density: the least second difference that rounding leaves precise
# Hubs from which a Hessian is worth looking for among earlier ones, and the relative error allowed.
_MANY_HUBS, _SPANNED = 200, 1e-7
_PROBES = 24  # of the gains, which are then smooth in the scales. One will do if nothing is mixed.
_TILE, _WIDEST_TILE = 400_000, 32  # numbers and points in one pass, which then stays in the cache
_CALLS = 50  # of each function, which even an easy model needs
_MOST_DIFFERENCES = 100_000_000  # in the terms of one Hessian: 800 MB
# A long sum may be all that pins a direction down, as in a sum-to-zero constraint. This share of
# each summand's own curvature stands in for it.
_PINNING = 0.02


class Derivatives:
    """For batches of scales ``(B, d)`` and effects ``(B, n)``, in float64.

    Arguments:
        trace: The log density.
        roles: Which inputs are scales. The others are effects.
        compile: Whether passes are recorded and fused.

    Attributes:
        plan: The layout of the Hessians.
        order: For each entry of the trace's flat point, its place among the scales and effects.
        omitted_rank: A bound on the rank of what the Hessians leave out.
        in_long_sums: The effects that those terms may involve.
        passes: About how many gradients a Hessian costs.
        numbers: How many numbers one Hessian and its factorisation hold at once.
    """

    def __init__(self, trace: Trace, roles: Roles, compile: Compile = "auto") -> None:
        self.trace, self.roles, scales = trace, roles, roles.scales
        found = Dependence(trace.tape, scales)
        device, sizes = found.hubs.device, trace.sizes
        inputs = torch.arange(len(sizes), device=device)
        inputs = inputs.repeat_interleave(torch.tensor(sizes, device=device))
        free = ~torch.isin(inputs, inputs.new_tensor(list(scales)))
        self.order = free.argsort(stable=True).argsort()
        self._cuts, self._terms = found.cuts, list(found.terms)
        self.omitted_rank, self._pinned = found.omitted_rank, found.in_long_sums & ~found.hubs

        size, groups = len(found.hubs), inputs[free]
        ends = [pair for own in found.terms.values() for pair in itertools.combinations(own, 2)]
        one, other = torch.cat([inputs.new_zeros(2, 0), *map(torch.stack, ends)], 1) - 1
        real = (one >= 0) & (other >= 0) & (one != other)
        edges, _ = unique_pairs(one[real], other[real], size)
        colours = colouring(edges, ~found.hubs, groups, MOST_COLUMNS)
        self._hubs = (colours < 0).nonzero()[:, 0]
        self.plan = Elimination(edges[:, (colours[edges] >= 0).all(0)], colours < 0, groups)
        self._plan_differences(found, colours)
        self._plan_hubs()
        self.in_long_sums = found.in_long_sums | found.hubs
        self._span: list[Tensor] = []

        results = (value for call in trace.tape.calls for value in call.results if value)
        work = sum(value.shape.numel() for value in results if value.base is value) + size
        self.passes = len(self._stencil) // 2 + len(self._hubs)
        self.numbers = self.plan.stored + self.plan.updates + size * len(self._hubs)
        # A product with a constant matrix is quick only for many points at once.
        held = max((value.shape.numel() for value in trace.tape.held), default=0)
        self._gradient = _Tiled(self._gradients, work, compile, min(held // work, len(self._hubs)))
        self._probe_count = _PROBES if roles.mixing else 1
        self._probes = [
            torch.randn(self._probe_count, *value.shape, device=device).double()
            for value in roles.non_centred
        ]
        probed = self._probe_count * (
            size + sum(value.shape.numel() for value in roles.non_centred)
        )
        self._gains = _Tiled(self._squared_gains, 4 * probed, compile)
        self._differences = _Tiled(self._second_differences, work * len(self._stencil), compile)

    def gradient(self, scales: Tensor, effects: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, which is -inf unless both are finite, and its gradient."""
        values, gradient = self._gradient(scales, effects)
        finite = (values + gradient.sum(1)).isfinite()
        return values.where(finite, -torch.inf), gradient.nan_to_num(0, 0, 0)

    def precision(
        self,
        scales: Tensor,
        effects: Tensor,
        values: Tensor,
        gradient: Tensor,
        widths: Tensor,
        units: Tensor,
    ) -> Tensor:
        """Minus the Hessian to ``effects / units``, as ``(B, plan.stored)``.

        ``values`` and ``gradient`` are those at the point, and ``widths`` are rough conditional sds
        in those units.
        """
        if len(self._hubs) == self.plan.size >= _MANY_HUBS:
            members = zip(
                *(x.split(1) for x in (scales, effects, values, gradient, widths, units)),
                strict=True,
            )
            return torch.cat([self._from_span(*member) for member in members])
        return self._by_differences(scales, effects, values, gradient, widths, units)

    def _from_span(
        self,
        scales: Tensor,
        effects: Tensor,
        values: Tensor,
        gradient: Tensor,
        widths: Tensor,
        units: Tensor,
    ) -> Tensor:
        """A dense Hessian, as a combination of earlier ones if a random direction shows it is one.

        With Gaussian rows, all lie in a span with one dimension for each scale.
        """
        size, order = self.plan.size, self.plan.order
        if self._span:
            direction = torch.randn_like(effects) * widths
            _, there = self.gradient(scales, effects + _HUB_STEP * direction * units)
            product = ((gradient - there) * units * widths / _HUB_STEP)[0, order]
            along = direction[0, order]
            known = torch.stack(
                [x @ along + along @ x - x.diagonal() * along for x in self._span], 1
            )
            known *= widths[0, order, None]
            weights = torch.linalg.pinv(known, rtol=_SPANNED) @ product
            if (known @ weights - product).norm() < _SPANNED * product.norm():
                return sum(map(torch.mul, self._span, weights), torch.zeros(()).to(weights)).view(
                    1, -1
                )
        stored = self._by_differences(scales, effects, values, gradient, widths, units)
        if stored.isfinite().all():
            self._span = [stored.view(size, size).clone(), *self._span[: scales.size(1)]]
        return stored

    def _by_differences(
        self,
        scales: Tensor,
        effects: Tensor,
        values: Tensor,
        gradient: Tensor,
        widths: Tensor,
        units: Tensor,
    ) -> Tensor:
        stored = effects.new_zeros(len(effects), self.plan.stored)
        if self._terms:
            share = (_RESOLVED * values.abs().nan_to_num(0, 0)).sqrt().clamp(min=_TERM_STEP)
            steps = share[:, None] * widths
            (sums,) = self._differences(scales, effects, steps * units)
            one, other = (take(steps, ends) for ends in self._pairs)
            add_at(stored, self._slots, -sums / (one * other))
        if count := len(self._hubs):
            here, own = effects[:, self._hubs], units[:, self._hubs]
            steps = (here + _HUB_STEP * widths[:, self._hubs] * own) - here  # as rounded
            moved = effects[:, None].repeat(1, count, 1)
            moved[:, torch.arange(count), self._hubs] += steps
            _, there = self._gradient(scales.repeat_interleave(count, 0), moved.flatten(0, 1))
            columns = (gradient[:, None] - there.view_as(moved)).mul_(units[:, None])
            columns.mul_((own / steps)[..., None]).mul_(self._hub_shares)
            add_at(stored, self._hub_slots, columns.flatten(1))
        if self.omitted_rank:
            stored[:, self.diagonal[self._pinned]] *= 1 + _PINNING
        return stored

    def gains(self, scales: Tensor) -> Tensor:
        """What each effect is multiplied by, up to a constant. For a centred one that is one."""
        if not self.roles.non_centred:
            return scales.new_ones(len(scales), self.plan.size)
        (squares,) = self._gains(scales)
        return squares.sqrt().where(squares.isfinite() & (squares > 0), 1)

    def _plan_differences(self, found: Dependence, colours: Tensor) -> None:
        """Which second difference, of which term, belongs to which pair of coordinates."""
        count, size = int(colours.max()) + 1, len(colours)
        sizes = [len(columns[0]) for columns in found.terms.values()]
        if sum(sizes) * count * (count + 1) > _MOST_DIFFERENCES:
            raise UnsuitableError("the differences of its terms would not fit in memory")
        table = colours.new_full((count + 1, sum(sizes)), -1)  # the last row takes what has none
        padded = torch.cat([colours.new_full((1,), -1), colours]) % (count + 1)
        for part, columns in zip(table.split(sizes, 1), found.terms.values(), strict=True):
            for column in columns:
                part.scatter_(0, padded[column][None], column[None] - 1)
        a, b = torch.triu_indices(count, count, device=colours.device)
        one, other = table[a].flatten(), table[b].flatten()
        self._sources = ((one >= 0) & (other >= 0)).nonzero()[:, 0]
        self._pairs, self._targets = unique_pairs(one[self._sources], other[self._sources], size)
        self._slots = self.plan.slots(*self.plan.position[self._pairs])
        self.diagonal = self.plan.slots(self.plan.position, self.plan.position)

        # With S(v) = f(x + v) - 2 f(x) + f(x - v): H_aa = S(a), 2 H_ab = S(a + b) - S(a) - S(b).
        unit = torch.eye(count + 1, dtype=torch.float64, device=colours.device)
        moves = unit[a].maximum(unit[b])[:, padded[1:]]
        self._stencil = torch.cat([moves.new_zeros(1, size), moves, -moves])
        pairs, singles = torch.eye(len(a)).to(unit), (a == b).nonzero()[:, 0]
        mixed = (pairs - pairs[singles[a]] - pairs[singles[b]]) / 2
        weights = pairs.where((a == b)[:, None], mixed)
        self._weights = torch.cat([-2 * weights.sum(1, keepdim=True), weights, weights], 1)

    def _plan_hubs(self) -> None:
        """An entry between two hubs is the mean of the two differences that give it."""
        position = self.plan.position
        rows, columns = torch.broadcast_tensors(position[self._hubs, None], position)
        self._hub_slots = self.plan.slots(rows.flatten(), columns.flatten())
        twice = torch.isin(position, position[self._hubs]) & (rows != columns)
        self._hub_shares = 1 - twice.double() / 2

    def _points(self, scales: Tensor, effects: Tensor) -> Tensor:
        return take(torch.cat([scales, effects], 1), self.order)

    def _gradients(self, scales: Tensor, effects: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            effects = effects.detach().requires_grad_()
            values = torch.vmap(self.trace)(self._points(scales, effects))
            return values.detach(), torch.autograd.grad(values.sum(), effects)[0]

    def _squared_gains(self, scales: Tensor) -> tuple[Tensor]:
        """Hutchinson's estimate of the squared norm of each column of the products' Jacobian.

        Where a product only rescales the effects, its ratio at two scales has no error.
        """

        def probed(point: Tensor, probes: list[Tensor]) -> Tensor:
            signs, total = dict(zip(self.roles.non_centred, probes, strict=True)), []

            def watch(call: Call, args: list, result: Any) -> Any:
                for value, x in zip(call.results, result if call.many else [result], strict=True):
                    total.extend([(x * signs[value]).sum()] if value in signs else [])
                return result

            self.trace(point, watch)
            return torch.stack(total).sum()

        with torch.enable_grad():
            effects = scales.new_zeros(
                self._probe_count * len(scales), self.plan.size
            ).requires_grad_()
            points = self._points(scales.repeat(self._probe_count, 1), effects)
            probes = [x.repeat_interleave(len(scales), 0) for x in self._probes]
            (slopes,) = torch.autograd.grad(torch.vmap(probed)(points, probes).sum(), effects)
        return (slopes.view(self._probe_count, len(scales), -1).square().mean(0),)

    def _second_differences(self, scales: Tensor, effects: Tensor, steps: Tensor) -> tuple[Tensor]:
        """Their sum for each pair of coordinates, weighted by the density's slope in each term."""
        sums, slopes = self._sums(self._points(scales, effects))
        count = len(self._stencil)
        moved = effects[:, None].addcmul(self._stencil, steps[:, None]).flatten(0, 1)
        points = self._points(scales.repeat_interleave(count, 0), moved)
        terms = torch.vmap(self._summands)(points, [x.repeat_interleave(count, 0) for x in sums])
        parts = []
        for call, term in zip(self._terms, terms, strict=True):
            shape = call.reads[0].shape
            kept = [1 if dim in summed_dims(call) else n for dim, n in enumerate(shape)]
            second = self._weights @ term.reshape(len(effects), count, -1)
            second = second.view(*second.shape[:2], *shape)
            parts.append((second * slopes[call].view(-1, 1, *kept)).view(*second.shape[:2], -1))
        values = take(torch.cat(parts, 2).flatten(1), self._sources)
        return (add_at(values.new_zeros(len(values), len(self._slots)), self._targets, values),)

    def _sums(self, points: Tensor) -> tuple[list[Tensor], dict[Call, Tensor]]:
        """The value of each sum that is cut, and the slope of the density in it."""

        def run(point: Tensor, shifts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            sums = dict(zip(self._cuts, shifts, strict=True))

            def shift(call: Call, args: list, result: Any) -> Any:
                if call in sums:
                    result = sums[call] = result + sums[call]
                return result

            return self.trace(point, shift), list(sums.values())

        shapes = [call.results[0].shape for call in self._cuts if call.results[0]]
        with torch.enable_grad():
            shifts = [points.new_zeros(len(points), *shape).requires_grad_() for shape in shapes]
            values, sums = torch.vmap(run)(points, shifts)
            slopes = torch.autograd.grad(values.sum(), shifts, materialize_grads=True)
        return [x.detach() for x in sums], dict(zip(self._cuts, slopes, strict=True))

    def _summands(self, point: Tensor, sums: list[Tensor]) -> list[Tensor]:
        held, summands = dict(zip(self._cuts, sums, strict=True)), {}

        def hold(call: Call, args: list, result: Any) -> Any:
            if call in held:
                summands[call] = args[0]
            return held.get(call, result)

        self.trace(point, hold)
        return [summands[call] for call in self._terms]


class _Tiled:
    """Runs a function of batches in tiles of one width, so that one recording serves every call."""

    def __init__(
        self, fn: Callable[..., tuple], work: int, compile: Compile, least: int = 1
    ) -> None:
        self._recorded = Recorded(fn, compile, frozen=True)
        self._width = max(1, min(max(_TILE // work, least), _WIDEST_TILE))

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        count, width = len(inputs[0]), self._width
        self._recorded.expect(_CALLS)
        rows = torch.arange(count + -count % width, device=inputs[0].device).clamp(max=count - 1)
        tiles = []
        for own in rows.split(width):
            deadline.check()
            tiles.append(self._recorded(*(x[own] for x in inputs)))
        return [torch.cat(parts)[:count] for parts in zip(*tiles, strict=True)]
