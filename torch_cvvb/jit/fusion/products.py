"""Thin matrix products as statements, so that they join the loop over the rows.

vmap makes ``features @ beta`` a product with a row for each datum and a column for each draw, and
its gradient one that sums over the data. Inside the loop, neither needs memory for every row.
"""

from collections.abc import Iterator

import torch

from ..tape import Value
from .errors import NoRuleError
from .expressions import Expression
from .statements import Access, Array, Statement, assign
from .tiling import BLOCK

__all__ = ["is_tall", "multiply", "transposed"]

_SMALL = 8192  # bytes of the small factor or result, which must stay in the first cache
_WIDEST, _TALL = 64, 4  # columns, and how many times as many rows


def multiply(out: Array, a: Array, b: Array) -> Iterator[Statement]:
    """``out = a @ b``."""
    if not out.buffer.dtype.is_floating_point:
        raise NoRuleError("it multiplies integers")
    if a.shape[1] > max(out.shape):
        # The factor that the loop computes has the draws, and the other is read from memory.
        if a.buffer.owner is not None and b.buffer.owner is None:
            out, a, b = transposed(out), transposed(b), transposed(a)
        yield from _over_rows(out, a, b)
    elif out.shape[0] > out.shape[1]:
        yield from _for_each_row(transposed(out), transposed(b), a)
    else:
        yield from _for_each_row(out, a, transposed(b))


def is_tall(a: Value, b: Value) -> bool:
    """Whether ``a @ b`` has so few columns that BLAS fills it about twice as soon by columns."""
    (rows, terms), draws = a.shape, b.shape[1]
    usual = a.dtype in (torch.float32, torch.float64)
    return usual and 2 <= draws <= min(_WIDEST, terms) and rows >= _TALL * draws


def _for_each_row(out: Array, weights: Array, matrix: Array) -> Iterator[Statement]:
    """``out[draw, row] = Σ weights[draw, k] matrix[row, k]``."""
    small, rows = _operands(out.shape[0], matrix)
    yield assign(small, weights)
    yield assign(out, Expression("product", (rows,), Access(small.buffer, 0, (1, 0))))


def _over_rows(out: Array, weights: Array, matrix: Array) -> Iterator[Statement]:
    """``out[draw, k] = Σ weights[draw, row] matrix[row, k]``."""
    small, rows = _operands(out.shape[0], matrix)
    target, shape = Access(small.buffer, 0, (1, 0)), weights.shape
    yield Statement(shape, target, weights.read(shape), "outer", 0.0, shift=rows)
    yield assign(out, small)


def _operands(draws: int, matrix: Array) -> tuple[Array, Expression]:
    """Memory for a number of each draw and column, with the draws side by side, and the rows."""
    rows, columns = matrix.shape
    # The kernels compute in float64, so in float32 BLAS overtakes them twice as soon.
    small = draws * columns * 64 // matrix.buffer.dtype.itemsize <= _SMALL
    if not (small and 2 <= draws <= min(rows, BLOCK) // 2):
        raise NoRuleError("BLAS is quicker")
    access = Access(matrix.buffer, matrix.offset, (0, matrix.strides[0]))
    by_rows = Expression("matrix", (), access, (columns, 0, matrix.strides[1]))
    return Array.scratch((draws, columns), (1, 2)), by_rows


def transposed(x: Array) -> Array:
    """A matrix with its rows for columns."""
    return x._replace(shape=x.shape[::-1], strides=x.strides[::-1])
