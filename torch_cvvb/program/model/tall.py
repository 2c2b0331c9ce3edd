r"""Estimates a density over many rows from a few of them, with SVRG's control variate.

With :math:`f` the log density, :math:`f_B` its estimate from a random batch, and a *reference
point* :math:`a` at which both are known,

.. math:: \hat f(z) = f_B(z) + (f - f_B)(a) + \lambda(z) \, (z - a)^\top \nabla (f - f_B)(a).

The last two terms have mean zero, so the estimate and its gradient are unbiased. What noise is left
comes from the batch's curvature, and is small within a few posterior sds of :math:`a`. The factor
:math:`\lambda` is one there and falls off far away, where a line would outgrow the density.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .passes import Evaluation, total
from .shards import Shards
from .sites import Tensors
from .subsampling import Chunk, Rows

__all__ = ["LANES", "Minibatches", "worthwhile"]

# Given draws, the sites and leaves to take gradients to, and chunks, evaluates each chunk.
Evaluate = Callable[
    [Tensors, tuple[str, ...], Sequence[Tensor], Iterable[Chunk] | None], Iterator[Evaluation]
]

_FEWEST = 4  # chunks in a batch: their scatter measures its noise
LANES = 8  # points in a pass over all the rows: so few cost little more than fetching the rows
_PROBES = LANES - 3  # of them are draws from q, at which noise is measured
# Noise is the mean squared error of the gradient at q's draws, in q's whitened coordinates. Half of
# it adds to the variance of the log weights. A batch is sized for half of what is tolerated.
# Noise in a single direction biases a single sd, so it is weighted by _CONCENTRATED.
_CONCENTRATED = 2.5
_TOLERATED = 0.04
_AT_MEAN = 0.1  # the share that is tolerated at q's mean, where it is an error of that mean
_ROUGH = 1.0  # tolerated in a search: a Newton step still removes most of the distance
# A batch passes the comparison with all the rows up to this many times the tolerated noise, which
# is an error of 0.09 in a log sd. At q's mean it passes up to once that, or 0.13 sd.
_PASSING = 2.0
# If q's mean moves by this many sds, or an sd changes by this ratio, the noise is measured again.
_MOVED, _RESIZED = 1.5, 2.0
_REACH = 20.0  # of the linear term, in multiples of the distance by which a batch's optimum is off


class _Reference(NamedTuple):
    """Where the control variate is exact: q's mean and sds there, and the leaves' values."""

    point: Tensor
    spread: Tensor
    leaves: list[Tensor]


class _Tangent(NamedTuple):
    """A function's value and gradient at the reference point, and its gradients to the leaves."""

    value: Tensor
    gradient: Tensor
    slopes: list[Tensor]

    def __sub__(self, other: "_Tangent") -> "_Tangent":
        slopes = [a - b for a, b in zip(self.slopes, other.slopes, strict=True)]
        return _Tangent(self.value - other.value, self.gradient - other.gradient, slopes)


class Minibatches:
    """The batch and the reference point. Between renewals the estimate is one smooth function.

    A *point* is a draw of every site, flattened, in float64.

    Arguments:
        rows: This rank's rows, if they can be taken a chunk at a time.
        like: Draws, for their shapes and dtypes.
        leaves: The model's parameters.
        shards: The other ranks, each of which has a batch and a reference point of its own.

    Attributes:
        batch: The chunks in use, or None while all the rows are.
        verified: Whether the estimate has passed :meth:`verify` since it was last renewed.
        shared_cost: With shards, the work of a draw on the largest batch of any rank.
    """

    def __init__(
        self, rows: Rows | None, like: Tensors, leaves: Sequence[Tensor], shards: Shards | None
    ) -> None:
        self.rows, self.leaves, self.shards = rows if worthwhile(rows) else None, leaves, shards
        self.names = tuple(sorted(like))
        self.batch: list[Chunk] | None = None
        self.verified, self.shared_cost = False, 0
        self._least_size = 0  # of a batch, once a smaller one has failed to be verified
        self._like = [like[name][0] for name in self.names]
        self._reference: _Reference | None = None
        self._exact: _Tangent | None = None
        self._error: _Tangent | None = None  # the exact tangent, less the batch's
        self._last: tuple[Tensor, Tensor] | None = None  # q's last mean, and the estimate there

    def estimate(
        self, evaluate: Evaluate, draws: Tensors, names: tuple[str, ...], leaves: Sequence[Tensor]
    ) -> Evaluation:
        """The estimate at the draws, and its gradients."""
        found = total(evaluate(draws, names, leaves, self.batch))
        if self._error is None:
            return found
        values, gradient = self._control(self._pack(draws[name] for name in self.names))
        more = self._unpack(gradient)
        slopes = dict(zip(map(id, self.leaves), self._error.slopes, strict=True))
        sums = zip(leaves, found.sums, strict=True)
        return Evaluation(
            found.values + values,
            [g + more[name] for name, g in zip(names, found.gradients, strict=True)],
            [own + len(values) * slopes.get(id(leaf), 0) for leaf, own in sums],
        )

    def renew(self, evaluate: Evaluate, draws: Tensors, rough: bool, keep: bool) -> float:
        """See :meth:`.Density.renew`.

        The old batch decides where the reference point goes and how large the new batch is, so
        that the new one is independent of both.
        """
        self.verified = False
        table, centre, spread = self._describe(draws)
        generator = self._generator()
        points = torch.cat([centre[None], (self._last or [centre])[0][None], table[:_PROBES]])

        def look(chunks: list[Chunk] | None) -> Iterator[Evaluation]:
            """At q's mean, its last mean, the probes and the reference point."""
            reference = centre if self._reference is None else self._reference.point
            draws = self._unpack(torch.cat([points, reference[None]]))
            return evaluate(draws, self.names, self.leaves, chunks)

        def whiten(found: Evaluation) -> Tensor:
            return _whiten(self._pack(found.gradients), table - centre)

        tolerated = (_ROUGH if rough else _TOLERATED) / (self.shards.size if self.shards else 1)
        outgrown, exact = self._outgrown(centre, spread), None
        pilot = self.batch or (self._draw(_FEWEST, generator) if outgrown else None)
        parts = list(look(pilot)) if pilot or outgrown else []
        seen, size = torch.stack([*map(whiten, parts)]) if parts else None, len(pilot or ())
        clear = rough and self._is_clear(seen, len(table))
        if seen is not None:
            if not clear and (outgrown or not _is_precise(seen, tolerated)):
                self._reference = _Reference(
                    centre, spread, [x.detach().clone() for x in self.leaves]
                )
                exact = total(look(None))
                self._exact = self._tangent(exact)
                size = self._size(seen, whiten(exact), tolerated)
            elif keep and self.batch is not None:
                control = 0.0 if self._error is None else self._control(points[:2])[0]
                return self._shift(centre, total(iter(parts)).values[:2] + control)
        self.batch, self._error = self._draw(size, generator), None
        found = exact if self.batch is None else total(look(self.batch))
        values = None if found is None else found.values[:2]
        if self.batch is not None and found is not None and self._exact is not None:
            error = self._exact - self._tangent(found)
            if (
                error.value + error.gradient.sum()
            ).isfinite():  # else the reference point is impossible
                self._error = error
                values = found.values[:2] + self._control(points[:2])[0]
        return self._shift(centre, values)

    def verify(self, evaluate: Evaluate, draws: Tensors) -> bool:
        """See :meth:`.Density.verify_batch`.

        A batch's own scatter cannot show a row that it lacks, however much that row matters.
        """
        table, centre, _ = self._describe(draws)
        passed = True
        if self.batch is not None:
            points = self._unpack(torch.cat([centre[None], table[: LANES - 1]]))
            found = self.estimate(evaluate, points, self.names, self.leaves)
            exact = total(evaluate(points, self.names, self.leaves, None))
            errors = _whiten(
                self._pack(found.gradients) - self._pack(exact.gradients), table - centre
            )
            tolerated = _TOLERATED / (self.shards.size if self.shards else 1)
            noise = _noise(errors[1:] / math.sqrt(LANES - 1)) / _PASSING
            excess = (
                float(torch.maximum(noise, _noise(errors[:1])).nan_to_num(1e9, 1e9)) / tolerated
            )
            if not (passed := excess <= 1):  # the noise falls as one over the size
                self._least_size = math.ceil(2 * excess * len(self.batch))
                self.batch = self._reference = self._exact = self._error = None
                self.rows = self.rows if 2 * self._least_size <= len(self.rows or ()) else None
        self.verified = passed if self.shards is None else all(self.shards.gather(passed))
        return self.verified

    def _describe(self, draws: Tensors) -> tuple[Tensor, Tensor, Tensor]:
        """The draws as points, their mean as the model will see it, and their sds."""
        table = self._pack(draws[name] for name in self.names)
        spread, centre = torch.std_mean(table, 0)
        return table, self._pack(self._unpack(centre[None]).values())[0], spread

    def _generator(self) -> torch.Generator:
        seed = int(torch.randint(2**62, (), device="cpu"))
        return torch.Generator().manual_seed(seed + (self.shards.rank if self.shards else 0))

    def _outgrown(self, centre: Tensor, spread: Tensor) -> bool:
        """Whether the last pass over all the rows says too little about the present q."""
        if (reference := self._reference) is None or self.leaves:
            return True
        moved = (centre - reference.point).abs() > _MOVED * spread
        resized = (spread / reference.spread).log().abs() > math.log(_RESIZED)
        return bool((moved | resized).any())

    def _is_clear(self, seen: Tensor | None, directions: int) -> bool:
        """Whether q is so far from the optimum that the gradient exceeds a plain batch's noise."""
        if seen is None:  # this rank has not looked, but the others wait for it
            seen = torch.zeros(
                1, LANES, directions, dtype=torch.float64, device=self._like[0].device
            )
        slope, noise = self._sum([seen[:, 0].sum(0), _scatter(seen[:, 2:-1])])
        return bool(slope.square().sum() > noise)

    def _size(self, seen: Tensor, exact: Tensor, tolerated: float) -> int:
        """The chunks that a batch needs, or none if it would take most of them.

        The exact gradients show the rows that matter and are too rare to be in the pilot.
        """
        changes = seen[:, 2:-1] - seen[:, :1]
        error = _noise((changes.sum(0) - (exact[2:-1] - exact[0])) / math.sqrt(_PROBES))
        size = float(len(seen) * torch.maximum(error, _scatter(changes)) / (tolerated / 2))
        return max(_FEWEST, math.ceil(size)) if self.rows and size <= len(self.rows) / 2 else 0

    def _draw(self, size: int, generator: torch.Generator) -> list[Chunk] | None:
        size = size and max(size, self._least_size)
        return self.rows.sample(size, generator) if self.rows and size else None

    def _tangent(self, found: Evaluation) -> _Tangent:
        """The leaves' gradients come summed over the points. Their mean serves as well."""
        slopes = [x / len(found.values) for x in found.sums]
        return _Tangent(found.values[-1], self._pack(found.gradients)[-1], slopes)

    def _control(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """What is added to the batch's density, and its gradient."""
        reference, error = self._reference, self._error
        assert reference and error and self.rows and self.batch
        reach = _REACH * math.sqrt(points.size(1) * len(self.rows) / len(self.batch))
        away = points - reference.point
        distance = (away / reference.spread).norm(dim=1, keepdim=True).clamp(min=reach)
        factor, rise = reach / distance, away @ error.gradient[:, None]
        fading = (distance > reach) * rise * away / (reference.spread * distance).square()
        values = error.value + (factor * rise)[:, 0]
        for leaf, old, slope in zip(self.leaves, reference.leaves, error.slopes, strict=True):
            values = values + ((leaf.detach() - old).double() * slope).sum()
        return values, factor * (error.gradient - fading)

    def _shift(self, centre: Tensor, values: Tensor | None) -> float:
        """Given the new estimate at q's mean and at its last one, how much it changed there."""
        shift = centre.new_zeros(())
        if values is not None:
            if self._last is not None and not self.leaves:
                shift = (values[1] - self._last[1]).nan_to_num(0, 0, 0)
            self._last = centre, values[0]
        return float(self._sum([shift])[0])

    def _sum(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self.shards is None else self.shards.sum(tensors)

    def _pack(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([x.reshape(len(x), -1).double() for x in parts], 1)

    def _unpack(self, points: Tensor) -> Tensors:
        parts = points.split([x.numel() for x in self._like], 1)
        sites = zip(self.names, parts, self._like, strict=True)
        return {name: x.reshape(-1, *like.shape).to(like.dtype) for name, x, like in sites}


def worthwhile(rows: Rows | None) -> bool:
    """Whether the smallest batch is a small part of the rows."""
    return rows is not None and len(rows) >= 3 * _FEWEST


def _whiten(gradients: Tensor, deviations: Tensor) -> Tensor:
    """Gradients times a square root of q's covariance, given draws less their mean."""
    return gradients @ deviations.T / math.sqrt(len(deviations))


def _is_precise(seen: Tensor, tolerated: float) -> bool:
    """Whether the changes of the gradient from the reference point have little noise."""
    changes = seen - seen[:, -1:]
    at_mean, at_probes = _scatter(changes[:, :1]), _scatter(changes[:, 2:-1])
    return bool(at_probes <= tolerated and at_mean <= _AT_MEAN * tolerated)


def _scatter(parts: Tensor) -> Tensor:
    """The noise in the sum of independent parts ``(chunks, probes, directions)``."""
    chunks, probes = parts.shape[:2]
    share = chunks / (max(chunks - 1, 1) * probes)
    return _noise((parts - parts.mean(0)).flatten(0, 1) * math.sqrt(share))


def _noise(errors: Tensor) -> Tensor:
    """The sum of squares of ``(n, directions)``, or more if few directions hold it."""
    concentrated = torch.linalg.matrix_norm(errors.T @ errors)
    return torch.maximum(errors.square().sum(), _CONCENTRATED * concentrated)
