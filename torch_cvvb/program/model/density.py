"""A Pyro model as a log density over many draws at once."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ... import deadline
from ...jit import Compile
from ...jit.trees import Unkeyed
from ...vmap.random_state import seeded
from ...vmap.singular import lets_failures_through
from ..mapping import validation
from .model import Model
from .passes import Evaluation, Passes, join, tile_width, total
from .runner import OVERHEAD, concatenate, count_of, per_draw
from .sites import Structure, Tensors
from .subsampling import Chunk, Rows
from .summed_replay import ALLOWED
from .tall import LANES, Minibatches, worthwhile

__all__ = [
    "Density",
    "NonFiniteError",
    "finite_or_impossible",
    "mostly_finite",
    "require_finite",
    "sum_to_dims",
]

_PER_OPERATION = 2000  # work: the few microseconds of calling one, forwards and backwards
# The work of passes without gradients, from which they get a recording of their own.
_OWN_RECORDING = 200 * OVERHEAD
# Of a step's draws that may have no density: with more, q's mean is probably outside the support.
_LOST_SHARE = 0.5
_DRAWS_TO_RENEW = 64  # they give q's sds to within a tenth


class NonFiniteError(ArithmeticError):
    """The log density or its gradient is NaN or infinite at one of the draws."""

    def __init__(self, draw: Tensors) -> None:
        super().__init__()
        self.draw = draw


class Density(Model):
    """The log joint density of a model, in unconstrained space.

    Draws are dictionaries of tensors with the draws on dimension 0. Results are in float64, cover
    all batches of subsampled plates, and are summed over the shards, if there are any.
    ``compile`` says whether passes are recorded, as for :class:`.jit.Recorded`. It changes
    results by rounding only, and no count of work depends on it.
    """

    def __init__(self, *args: Any, compile: Compile = "auto", **options: Any) -> None:
        self._passes = Passes(_evaluate, compile)
        self._identity: Hashable = object()  # shared by the variants that are the same function
        self._value_work = 0
        self._last_names: tuple[str, ...] = ()
        self._minibatches: Minibatches | None = None
        self._tall = False
        self._allowed: Tensors = {}
        super().__init__(*args, **options)
        if self.factorises:  # decided now, since switching later would need a second recording
            start = {name: site.start for name, site in self.sites.items()}
            with torch.no_grad(), validation(False), seeded(0):
                self.singular |= lets_failures_through(partial(self.run, start))
        self._rows = self._find_rows()
        tall = worthwhile(self._rows)
        self._tall = tall if self.shards is None else any(self.shards.gather(tall))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_minibatches": None}

    def restructured(self, structure: Structure) -> Self:
        """The same model under another description. It starts with the exact density."""
        other = super().restructured(structure)
        other._identity, other._minibatches = object(), None
        return other

    def variant(
        self, changes: Mapping[str, Mapping[str, Any]], differentiable: bool | None = None
    ) -> Self:
        """As for any model. One that only starts elsewhere shares the recordings and the batch."""
        other = super().variant(changes, differentiable)
        if all(
            field in ("start", "spread", "reach") or value is getattr(self.sites[name], field)
            for name, fields in changes.items()
            for field, value in fields.items()
        ):
            other._identity = self._identity
            other._minibatches = self._minibatches if other.tall else None
        return other

    def widened(self) -> Self:
        """The same model, with its density computed in float64."""
        other = self.restructured(self.structure)
        other.in_float64, other.precision = True, torch.finfo(torch.float64).eps
        return other

    def holding(self, allowed: Tensors) -> Self:
        """The density with some summed sites confined to some values, and its parameters fixed.

        ``allowed`` has ``(values, entries)`` booleans for each of those sites. They enter a pass
        beside the draws, so that all such densities share one recording.
        """
        other = self.restructured(self.structure)
        other._identity, other._allowed, other.leaves = (self._identity, *allowed), allowed, {}
        return other

    def with_allowed(self, draws: Tensors) -> Tensors:
        """The draws as a run takes them, with the values that :meth:`holding` allows."""
        count = count_of(draws)
        return draws | {ALLOWED + n: x.expand(count, *x.shape) for n, x in self._allowed.items()}

    @property
    def compile(self) -> Compile:
        """Whether passes are recorded."""
        return self._passes.recorded.compile

    @property
    def tall(self) -> bool:
        """Whether there are so many subsampled rows that :meth:`renew` does anything."""
        smooth = self.differentiable and not any(site.discrete for site in self.sites.values())
        return self._tall and smooth and not self.random

    def renew(
        self, sample: Callable[[int], Tensors], rough: bool = False, keep: bool = False
    ) -> float:
        """On tall data, turns the density into an unbiased estimate of itself from a new batch.

        The estimate is one smooth function until the next call. It is made precise where
        ``sample`` draws, by as many rows as that takes, and is rough elsewhere.

        Arguments:
            sample: Gives that many draws from the present q.
            rough: Whether it need only be precise beside q's distance from the answer.
            keep: Whether the old batch stays if it is still precise enough. Steps then settle as
                they do on the exact density, but a check needs rows that they have not seen.

        Returns:
            By how much the estimate has risen around the q of the last call.
        """
        if not self.tall:
            return 0.0
        with torch.no_grad():
            draws = sample(_DRAWS_TO_RENEW)
            if self._minibatches is None:
                leaves = list(self.leaves.values())
                self._minibatches = Minibatches(self._rows, draws, leaves, self.shards)
            self._last_names = self._minibatches.names
            self.expect(len(self._rows or ()))
            shift = self._minibatches.renew(self._by_chunks, draws, rough, keep)
            if self.shards is not None:
                self._minibatches.shared_cost = max(self.shards.gather(self._cost_now()))
            return shift

    def verify_batch(self, sample: Callable[[int], Tensors]) -> bool:
        """Whether the estimate agrees with all the rows, where ``sample`` draws.

        That takes one pass over them, unless it has been shown since the last renewal. An estimate
        that fails is dropped, and later batches are large enough to pass, or are all the rows.
        """
        if self._minibatches is None or self._minibatches.verified:
            return True
        with torch.no_grad():
            self.expect(len(self._rows or ()))
            return self._minibatches.verify(self._by_chunks, sample(_DRAWS_TO_RENEW))

    def use_all_rows(self) -> None:
        """Makes the density exact again, as it is at first."""
        self._minibatches = None

    def draw_cost(self) -> int:
        """The work of one more draw."""
        if self.shards is not None:
            # What ranks exchange must not depend on their data.
            return 16 * OVERHEAD if self._tall else OVERHEAD // 64
        return self.work + self.arithmetic + (0 if self.mapper.mapped else self._fixed_cost())

    def pass_cost(self, count: int) -> int:
        """The work of a pass over that many draws, on the rows that are in use."""
        if self._minibatches is None:
            return self._fixed_cost() + count * self.draw_cost()
        return self._fixed_cost() + count * (self._minibatches.shared_cost or self._cost_now())

    def affordable(self, overheads: float = 1.0) -> int:
        """How many draws cost about as much as that many runs of the model do in Python."""
        return int(overheads * OVERHEAD / self.draw_cost())

    def expect(self, calls: int) -> None:
        """Announces about that many calls like the next one, which may repay a recording."""
        self._passes.expect(calls)

    @contextmanager
    def recording(self, compiling: Callable[[], AbstractContextManager]) -> Iterator[None]:
        """A stretch of work, for this model and its variants, after which no recording is kept.

        What the model reaches may be replaced before the next one. A compilation, which may take
        seconds, runs in the context that ``compiling`` makes.
        """
        self._passes.recorded.compiling = compiling
        try:
            yield
        finally:
            self._passes.recorded.compiling = nullcontext
            self._passes.clear()

    def log_density(self, draws: Tensors) -> Tensor:
        """``log p`` at each draw."""
        # Until there are many such calls, a recorded pass with gradients is the quicker way.
        self._value_work += count_of(draws) * self._cost_now()
        names = self._last_names if self._value_work < _OWN_RECORDING else ()
        names = names if self._passes.tiling(self._key(names, ())) else ()
        return self._sum([self._local(draws, names, ()).values])[0]

    def gradient(
        self, draws: Tensors, names: Sequence[str], leaves: Sequence[Tensor] = ()
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """``log p``, its gradients to the named sites, and the sum of those to ``leaves``."""
        self._last_names = ordered = tuple(sorted(names))
        values, gradients, sums = self._local(draws, ordered, tuple(leaves))
        values, *rest = self._sum([values, *(gradients[ordered.index(n)] for n in names), *sums])
        return values, rest[: len(names)], rest[len(names) :]

    def terms(self, draws: Tensors) -> Tensors:
        """Each site's log density, entry by entry along the plates that hold latent sites."""
        latent = {plate.name for site in self.sites.values() for plate in site.plates}
        chunks = []
        with torch.no_grad():
            for chunk in self._chunks(self.with_allowed(draws)):
                terms = self._terms(chunk)
                for name, term in terms.items():
                    plates = self.structure.term_plates.get(name, ())
                    term = sum_to_dims(term.double(), [p.dim for p in plates if p.name in latent])
                    terms[name] = torch.zeros_like(term) if name in self.uncounted else term
                chunks.append(terms)
        names = list(chunks[0])
        joined = [concatenate([chunk[name] for chunk in chunks]) for name in names]
        return dict(zip(names, self._sum(joined), strict=True))

    def _fixed_cost(self) -> int:
        """The work of a pass over no draws. Ranks must agree on it, whatever their data."""
        return max(OVERHEAD, _PER_OPERATION * self.operations * (self.shards is None))

    def _cost_now(self) -> int:
        """The work of one draw on the rows that are in use."""
        batch = self._minibatches and self._minibatches.batch
        return len(batch) * self._rows.work if batch and self._rows else self.work

    def _sum(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self.shards is None else self.shards.sum(tensors)

    def _key(self, names: tuple[str, ...], leaves: Sequence[Tensor]) -> Hashable:
        return self._identity, names, len(leaves), self.singular

    def _local(
        self, draws: Tensors, names: tuple[str, ...], leaves: Sequence[Tensor]
    ) -> Evaluation:
        """This rank's share."""
        with torch.no_grad():
            if self._minibatches is not None:
                return self._minibatches.estimate(self._by_chunks, draws, names, leaves)
            return total(self._by_chunks(draws, names, leaves, None))

    def _by_chunks(
        self,
        draws: Tensors,
        names: tuple[str, ...],
        leaves: Sequence[Tensor],
        chunks: Iterable[Chunk] | None,
    ) -> Iterator[Evaluation]:
        """What each chunk of rows adds to the density. Without any, these are all the rows."""
        draws = self.with_allowed({name: draws[name].detach() for name in sorted(draws)})
        parts: Iterable[Any] = chunks or self._rows or [None]
        for chunk in parts:
            yield self._pass(draws, names, leaves, chunk)

    def _pass(
        self, draws: Tensors, names: tuple[str, ...], leaves: Sequence[Tensor], chunk: Chunk | None
    ) -> Evaluation:
        """Runs the model the quickest way."""
        deadline.check()
        work = self.work if self._rows is None else self._rows.work
        rest, key = (Unkeyed(self), names, tuple(leaves), chunk), self._key(names, leaves)
        if self._passes.recorded.compile is False or not self.mapper.mapped:
            return join([_evaluate(part, None, *rest) for part in self._chunks(draws, work)])
        width = tile_width(work, self.operations)
        width = min(width, LANES) if self._rows else width
        if self.random:  # tiles would take other random numbers
            parts = [
                self._passes.recorded(x, None, *rest, key=key) for x in self._chunks(draws, work)
            ]
            return join(parts)
        found = self._passes.tiled(
            draws, *rest, key=key, work=work, width=width, weigh=bool(leaves)
        )
        return found or join(
            [self._passes.whole(x, *rest, key=key) for x in self._chunks(draws, work)]
        )

    def _log_density(self, draws: Tensors, chunk: Chunk | None) -> Tensor:
        if chunk is None or self._rows is None:
            return self._total(self._terms(draws))
        plate = self._rows.plate

        def one_batch(batch: Tensors) -> Tensors:
            weights = batch["weights"]
            along = weights.view(-1, *[1] * (-1 - plate.dim))
            share = weights.sum() / plate.size  # of each term that every batch has in full
            terms = self._terms(draws, {plate.name: batch["indices"]})
            for name, term in terms.items():
                if self.locate_term(name, term, plate) is None:
                    terms[name] = per_draw(term.double()) * share
                else:  # a row that does not count may be impossible
                    terms[name] = torch.where(along > 0, term.double() * along, 0.0)
            return {"total": self._total(terms)}

        mapper = self.sweep.mappers[plate.name]
        return mapper(one_batch, chunk._asdict(), len(chunk.indices))["total"].sum(0)

    def _total(self, terms: Tensors) -> Tensor:
        totals = [per_draw(term.double()) for n, term in terms.items() if n not in self.uncounted]
        if not totals:
            return per_draw(next(iter(terms.values()))).detach().double().zero_()
        return sum(totals[1:], totals[0])

    def _find_rows(self) -> Rows | None:
        """The one subsampled plate, if it holds data only and is more than one chunk."""
        if len(self.structure.subsampled) != 1:
            return None
        (plate,) = self.structure.subsampled.values()
        if any(plate in site.plates for site in self.sites.values()):
            return None
        rows = Rows(plate, -(-self.work // len(self.sweep)), self.device)
        return rows if len(rows) > 1 else None


def _evaluate(
    draws: Tensors,
    weights: Tensor | None,
    given: Unkeyed,
    names: Sequence[str],
    leaves: Sequence[Tensor],
    chunk: Chunk | None,
) -> Evaluation:
    """One ordinary pass. The weights say how much each draw adds to the sums."""
    target: Density = given.value
    draws = draws | {name: draws[name].detach().requires_grad_() for name in names}
    inputs = [*(draws[name] for name in names), *leaves]
    with torch.set_grad_enabled(bool(inputs)):
        values = target._log_density(draws, chunk)
        summed = (values if weights is None else values * weights).sum()
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    try:
        if summed.requires_grad:
            grads = torch.autograd.grad(summed, inputs, allow_unused=True)
    except RuntimeError as error:
        if not target.mapper.mapped:
            raise
        target.mapper.give_up(error)  # torch.utils.checkpoint, for one, maps forwards only
        return _evaluate(draws, weights, given, names, leaves, chunk)
    filled = [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, grads, strict=True)]
    return Evaluation(values.detach(), filled[: len(names)], filled[len(names) :])


def finite_or_impossible(log_values: Tensor) -> Tensor:
    """Replaces NaN and overflow by -inf, so that such a draw is never taken for the best."""
    return log_values.nan_to_num(-math.inf, -math.inf, -math.inf)


def require_finite(draws: Tensors, values: Tensor) -> None:
    """Raises :class:`NonFiniteError`, with the first draw at fault."""
    finite = values.isfinite()
    if not finite.all():
        first = int(finite.int().argmin())
        raise NonFiniteError({name: x[first] for name, x in draws.items()})


def mostly_finite(draws: Tensors, values: Tensor, slopes: Tensor | float = 0.0) -> Tensor | None:
    """Which draws have a density, or None if all have.

    A step can do without a few draws, as where a bound on an argument cuts off a tail of q.

    Raises:
        NonFiniteError: If many have none, or the arithmetic has failed at any: the density is NaN
            or +inf, or it is finite and ``slopes``, the sum of its gradient, is not.
    """
    if (values + slopes).isfinite().all():
        return None
    finite = values.isfinite()
    few = (~finite).sum() <= _LOST_SHARE * len(finite)
    require_finite(draws, (values + slopes).where(~values.isneginf(), 0) if few else values)
    return finite


def sum_to_dims(term: Tensor, dims: Sequence[int]) -> Tensor:
    """Sums ``(S, ...)`` over all but the draws and ``dims``, which keep their places."""
    summed = [dim for dim in range(1 - term.dim(), 0) if dim not in dims]
    term = term.sum(summed, keepdim=True) if summed else term
    return term.reshape(len(term), *term.shape[term.dim() + min(dims, default=0) :])
