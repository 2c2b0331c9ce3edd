"""A Pyro model as a log density over many draws at once."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .model import Model
from .passes import Evaluation, Passes, join
from .recording import Compile
from .runner import OVERHEAD, concatenate, count_of, per_draw
from .sites import Tensors

__all__ = ["Density", "NonFiniteError", "finite_or_impossible", "require_finite", "sum_to_dims"]

_OWN_RECORDING = 50 * OVERHEAD  # the work on values alone that repays a recording without gradients


class NonFiniteError(ArithmeticError):
    """The log density or its gradient is NaN or infinite at one of the draws."""

    def __init__(self, draw: Tensors) -> None:
        super().__init__()
        self.draw = draw


class Density(Model):
    """The log joint density of a model, in unconstrained space.

    Draws are dictionaries of tensors with the draws on dimension 0. Results are in float64, cover
    all batches of subsampled plates, and are summed over the shards, if there are any.
    ``compile`` says whether passes are recorded, as for :class:`.recording.Recorded`. It changes
    results by rounding only, and no count of work depends on it.
    """

    def __init__(self, *args: Any, compile: Compile = "auto", **options: Any) -> None:
        self._passes = Passes(_evaluate, compile)
        self._value_work = 0
        self._last_names: tuple[str, ...] = ()
        super().__init__(*args, **options)

    def draw_cost(self) -> int:
        """The work of one more draw."""
        if self.shards is not None:
            return OVERHEAD // 64  # what ranks exchange must not depend on their data
        return self.work + (0 if self.mapper.mapped else OVERHEAD // 8)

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
        # Until there are many such calls, a fused pass with gradients is the quicker way.
        self._value_work += count_of(draws) * self.work
        names = self._last_names if self._value_work < _OWN_RECORDING else ()
        names = names if self._passes.fused(self._key(names, ())) else ()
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
            for chunk in self._chunks(draws):
                terms = self._terms(chunk)
                for name, term in terms.items():
                    plates = self.structure.term_plates.get(name, ())
                    term = sum_to_dims(term.double(), [p.dim for p in plates if p.name in latent])
                    terms[name] = torch.zeros_like(term) if name in self.uncounted else term
                chunks.append(terms)
        names = list(chunks[0])
        joined = [concatenate([chunk[name] for chunk in chunks]) for name in names]
        return dict(zip(names, self._sum(joined), strict=True))

    def _sum(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self.shards is None else self.shards.sum(tensors)

    def _key(self, names: tuple[str, ...], leaves: Sequence[Tensor]) -> Hashable:
        return self, names, len(leaves), self.singular

    def _local(
        self, draws: Tensors, names: tuple[str, ...], leaves: Sequence[Tensor]
    ) -> Evaluation:
        """This rank's share, by the quickest way."""
        draws = {name: draws[name].detach() for name in sorted(draws)}
        rest, key = (self, names, leaves), self._key(names, leaves)
        with torch.no_grad():
            if self._passes.recorded.compile is False or not self.mapper.mapped:
                return join([_evaluate(chunk, None, *rest) for chunk in self._chunks(draws)])
            if self.random:  # tiles would take other random numbers
                key = None
            elif tiled := self._passes.tiled(
                draws, *rest, key=key, work=self.work, weigh=bool(leaves)
            ):
                return tiled
            return join([self._passes.whole(x, *rest, key=key) for x in self._chunks(draws)])

    def _log_density(self, draws: Tensors) -> Tensor:
        terms = self._terms(draws)
        totals = [per_draw(term).double() for n, term in terms.items() if n not in self.uncounted]
        if not totals:
            return per_draw(next(iter(terms.values()))).detach().double().zero_()
        return torch.stack(totals).sum(0)


def _evaluate(
    draws: Tensors,
    weights: Tensor | None,
    target: Density,
    names: Sequence[str],
    leaves: Sequence[Tensor],
) -> Evaluation:
    """One ordinary pass. The weights say how much each draw adds to the sums."""
    draws = draws | {name: draws[name].detach().requires_grad_() for name in names}
    inputs = [*(draws[name] for name in names), *leaves]
    with torch.set_grad_enabled(bool(inputs)):
        values = target._log_density(draws)
        total = (values if weights is None else values * weights).sum()
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    try:
        if total.requires_grad:
            grads = torch.autograd.grad(total, inputs, allow_unused=True)
    except RuntimeError as error:
        if not target.mapper.mapped:
            raise
        target.mapper.give_up(error)  # torch.utils.checkpoint, for one, maps forwards only
        return _evaluate(draws, weights, target, names, leaves)
    filled = [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, grads, strict=True)]
    return Evaluation(values.detach(), filled[: len(names)], filled[len(names) :])


def finite_or_impossible(log_values: Tensor) -> Tensor:
    """Takes NaN and overflow for a density of zero, so that they never come out on top."""
    return log_values.nan_to_num(-math.inf, -math.inf, -math.inf)


def require_finite(draws: Tensors, values: Tensor) -> None:
    """Raises :class:`NonFiniteError`, with the first draw at fault."""
    finite = values.isfinite()
    if not finite.all():
        first = int(finite.int().argmin())
        raise NonFiniteError({name: x[first] for name, x in draws.items()})


def sum_to_dims(term: Tensor, dims: Sequence[int]) -> Tensor:
    """Sums ``(S, ...)`` over all but the draws and ``dims``, which keep their places."""
    summed = [dim for dim in range(1 - term.dim(), 0) if dim not in dims]
    term = term.sum(summed, keepdim=True) if summed else term
    return term.reshape(len(term), *term.shape[term.dim() + min(dims, default=0) :])
