"""Where a posterior's draws come from, and how they are gathered in bounded memory."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..fitting.families.approximation import Approximation
from ..program.mapping import validation
from ..program.memory import check_memory
from ..program.model.runner import count_of
from ..program.model.sites import Tensors
from ..vmap.random_state import seeded

__all__ = ["NUMBERS_AT_ONCE", "DrawSource", "gathered"]

NUMBERS_AT_ONCE = 8_000_000
_BYTES_TO_SHUFFLE = 16  # for each draw from a pool: a float64 key and an int64 index


class DrawSource:
    """Unconstrained draws: from the pool of corrected ones if there is one, or else from q."""

    def __init__(self, q: Approximation, pool: Tensors | None) -> None:
        self.q, self.pool = q, pool

    def map(
        self,
        fn: Callable[[Tensors], Tensors],
        count: int,
        width: int = 0,
        rows: Tensor | None = None,
    ) -> Tensors:
        """Applies ``fn`` to ``count`` draws, a chunk at a time.

        Arguments:
            fn: Takes and returns tensors with the draws on dimension 0.
            count: The number of draws.
            width: How many numbers ``fn`` holds for one draw while it runs.
            rows: Which of the pool's draws to take. By default, random ones.

        Raises:
            ValueError: If the result cannot fit in memory.
        """
        with validation(False), torch.no_grad():
            if count > 1:
                with seeded(0):
                    one = fn(next(self._chunks(1, 1, None)))
                self._check_memory(one, count)
                width = max(width, sum(x.numel() for x in one.values()))
            size = max(1, NUMBERS_AT_ONCE // max(self.q.size, width))
            return gathered(map(fn, self._chunks(count, size, rows)), count)

    def _check_memory(self, one: Tensors, count: int) -> None:
        sizes = {name: x.numel() * x.element_size() for name, x in one.items()}
        order = 0 if self.pool is None else _BYTES_TO_SHUFFLE
        largest = max(sizes, key=sizes.__getitem__, default="")
        check_memory(
            int(count) * (sum(sizes.values()) + order),
            self.q.target.device,
            f"{count:,} draws, of which '{largest}' is the largest part,",
            "Ask for fewer draws at a time.",
        )

    def _chunks(self, count: int, size: int, rows: Tensor | None) -> Iterator[Tensors]:
        if self.pool is None:
            for start in range(0, count, size):
                yield self.q.sample(min(size, count - start))[0]
            return
        if rows is None:
            held = count_of(self.pool)  # none is repeated until all have been used
            order = torch.rand(-(-count // held), held, dtype=torch.float64).argsort(1)
            rows = order.flatten()[:count]
        for part in rows.split(size):
            yield {name: x[part.to(x.device)] for name, x in self.pool.items()}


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
