"""The average of the later iterates of a run whose length is not known beforehand."""

from collections.abc import Sequence

from torch import Tensor

__all__ = ["TailAverage"]

_MOST_STRETCHES = 16


class TailAverage:
    """Keeps sums over at most sixteen equal stretches of a run, and doubles them as they fill up.

    Example:
        >>> import torch
        >>> tail = TailAverage()
        >>> for step in range(6):
        ...     _ = tail.add([torch.tensor(float(step))])
        >>> tail.halves()
        ([tensor(2.5000)], [tensor(4.5000)])
    """

    def __init__(self) -> None:
        self._length, self._filled = 1, 0
        self._sums: list[list[Tensor]] = []
        self._open: list[Tensor] = []

    def __len__(self) -> int:
        """How many iterates the two halves cover."""
        return 2 * self._half() * self._length

    def add(self, tensors: Sequence[Tensor]) -> bool:
        """Records an iterate, and says whether that has changed :meth:`halves`."""
        self._open = _sum([self._open, tensors]) if self._filled else list(tensors)
        self._filled += 1
        if self._filled < self._length:
            return False
        if len(self._sums) == _MOST_STRETCHES:
            self._sums = [_sum(self._sums[i : i + 2]) for i in range(0, _MOST_STRETCHES, 2)]
            self._length *= 2
            return False
        self._sums.append(self._open)
        self._filled = 0
        return len(self) > 0

    def halves(self) -> tuple[list[Tensor], list[Tensor]]:
        """The averages over the two halves of the last half or so."""
        half = self._half()
        count = half * self._length
        early, late = self._sums[-2 * half : -half], self._sums[-half:]
        return [x / count for x in _sum(early)], [x / count for x in _sum(late)]

    def _half(self) -> int:
        return (len(self._sums) + 2) // 4


def _sum(lists: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [sum(rest, first) for first, *rest in zip(*lists, strict=True)]
