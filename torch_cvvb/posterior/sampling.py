"""Where a posterior's draws come from, and how they are gathered in bounded memory."""

from collections.abc import Callable, Iterable, Iterator

import torch

from ..fitting.families.approximation import Approximation
from ..program.mapping import validation
from ..program.model.runner import count_of
from ..program.model.sites import Tensors

__all__ = ["NUMBERS_AT_ONCE", "Sampler", "gathered"]

NUMBERS_AT_ONCE = 8_000_000


class Sampler:
    """Draws in q's form: from a pool of corrected ones if there is one, and otherwise from q."""

    def __init__(self, q: Approximation, pool: Tensors | None) -> None:
        self.q, self.pool = q, pool

    def map(self, fn: Callable[[Tensors], Tensors], count: int, width: int = 0) -> Tensors:
        """``fn`` of ``count`` draws, a chunk at a time. It holds ``width`` numbers for each."""
        with validation(False), torch.no_grad():
            return gathered(map(fn, self._chunks(count, width)), count)

    def _chunks(self, count: int, width: int) -> Iterator[Tensors]:
        size = max(1, NUMBERS_AT_ONCE // max(self.q.size, width))
        if self.pool is None:
            for start in range(0, count, size):
                yield self.q.sample(min(size, count - start))[0]
            return
        held = count_of(self.pool)  # none is repeated until all have been used
        order = torch.rand(-(-count // held), held, dtype=torch.float64).argsort(1)
        for rows in order.flatten()[:count].split(size):
            yield {name: x[rows.to(x.device)] for name, x in self.pool.items()}


def gathered(chunks: Iterable[Tensors], count: int) -> Tensors:
    """Joins chunks of ``count`` draws in all, holding no more than one beside the result."""
    result, start = Tensors(), 0
    for chunk in chunks:
        for name, x in chunk.items():
            if name not in result:
                result[name] = x.new_empty(count, *x.shape[1:])
            result[name][start : start + len(x)] = x
        start += count_of(chunk) if chunk else 0
    return result
