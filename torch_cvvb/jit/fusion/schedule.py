"""Gathers statements of one shape into loops, in an order that respects every dependence.

Each item gets a level. A statement may share the level of one that it depends on if both go through
the same entries in the same order, so that one loop can do both. Otherwise it needs a higher one.
"""

from collections import defaultdict
from collections.abc import Sequence

from .statements import Access, Statement, TorchCall

__all__ = ["schedule"]

Item = Statement | TorchCall
# An item's number, with the shape and access by which it touches memory, or None for any order.
Touch = tuple[int, tuple[tuple[int, ...], Access] | None]


def schedule(items: Sequence[Item]) -> list[list[Statement] | TorchCall]:
    """The loops and calls, in the order in which to run them."""
    gaps = _gaps(items)
    levels: list[int] = []
    for earlier in gaps:
        levels.append(max([levels[i] + gap for i, gap in earlier.items()], default=0))
    # A statement moves up into the loop of its first reader, where its result needs no memory.
    latest: dict[int, tuple[int, int]] = {}
    for i in reversed(range(len(items))):
        if i in latest and latest[i][1] == 0:
            levels[i] = latest[i][0]
        for j, gap in gaps[i].items():
            latest[j] = min(latest.get(j, (levels[i] - gap, gap)), (levels[i] - gap, gap))
    calls: dict[int, list[TorchCall]] = defaultdict(list)
    loops: dict[int, dict[tuple, list[Statement]]] = defaultdict(lambda: defaultdict(list))
    for item, level in zip(items, levels, strict=True):
        if isinstance(item, TorchCall):
            calls[level].append(item)
        else:
            loops[level][item.shape].append(item)
    ordered: list[list[Statement] | TorchCall] = []
    for level in sorted({*calls, *loops}):
        ordered += [*calls[level], *loops[level].values()]
    return ordered


def _gaps(items: Sequence[Item]) -> list[dict[int, int]]:
    """For each item, those that it must follow, each with the least difference in level."""
    writers: dict[object, list[Touch]] = defaultdict(list)
    readers: dict[object, list[Touch]] = defaultdict(list)
    result = []
    for i, item in enumerate(items):
        reads: list[tuple[object, tuple | None]]
        writes: list[tuple[object, tuple | None]]
        if isinstance(item, TorchCall):
            reads = [(buffer.memory, None) for buffer in item.reads]
            writes = [(buffer.memory, None) for buffer in item.writes]
            writes += [("generator", None)] * item.call.random
        else:
            reads = [(access.buffer.memory, (item.shape, access)) for access in item.loads]
            reads += [(buffer.memory, None) for buffer in item.gathers]
            order = (item.shape, item.target) if item.code == "store" else None
            writes = [(item.target.buffer.memory, order)]
        piece = isinstance(item, Statement) and item.piece
        conflicts = [(writers[memory], order) for memory, order in reads]
        for memory, order in () if piece else writes:
            conflicts += [(writers[memory], order), (readers[memory], order)]
        gaps: dict[int, int] = {}
        for touches, order in conflicts:
            for j, other in touches:
                gaps[j] = gaps.get(j, 0) or int(order is None or order != other)
        for memory, order in reads:
            readers[memory].append((i, order))
        for memory, order in writes:
            if piece:
                writers[memory].append((i, order))
            else:
                writers[memory], readers[memory] = [(i, order)], []
        result.append(gaps)
    return result
