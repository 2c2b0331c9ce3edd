"""Draws as a table of the values that `sample` returns, which is where errors are measured."""

import math

import torch
from torch import Tensor

from ...program.sites import Tensors
from ...program.values import site_values
from ..families.approximation import Approximation

__all__ = ["Columns"]

_MOST_DERIVED = 64  # columns of a site that is not latent: it may have one for each row of the data
_FEWEST_AFFORDABLE = 4  # a dearer model is not run for those sites, and they go unmeasured
_NUMBERS_AT_ONCE = 4_000_000


class Columns:
    """Every coordinate of each latent site, and an even selection of the other sites'.

    Attributes:
        names: The sites, once a table has been made.
        sizes: How many columns each has.
    """

    def __init__(self, q: Approximation) -> None:
        self.target = q.target
        self._derived = q.target.affordable() >= _FEWEST_AFFORDABLE
        self.names: list[str] = []
        self.sizes: list[int] = []

    def __call__(self, draws: Tensors) -> Tensor:
        """The table ``(S, columns)`` for draws in q's form, in float64."""
        count = len(next(iter(draws.values())))
        chunk = max(1, _NUMBERS_AT_ONCE // self.target.draw_cost()) if self._derived else count
        rows = []
        for start in range(0, count, chunk):
            values = self._values({name: x[start : start + chunk] for name, x in draws.items()})
            parts = {n: self._select(n, x) for n, x in values.items() if x.numel()}
            rows.append(torch.cat(list(parts.values()), 1))
        self.names, self.sizes = list(parts), [part.size(1) for part in parts.values()]
        return torch.cat(rows)

    def aligned(self, by_site: Tensors) -> Tensor:
        """A table of unconstrained quantities, with zeros where they match no column one to one."""
        like = next(iter(by_site.values()))
        parts = [
            by_site[name].reshape(len(like), -1).double()
            if name in by_site and by_site[name][0].numel() == size
            else like.new_zeros(len(like), size, dtype=torch.float64)
            for name, size in zip(self.names, self.sizes, strict=True)
        ]
        return torch.cat(parts, 1)

    def _values(self, draws: Tensors) -> Tensors:
        sites = self.target.sites
        if self._derived or any(site.moving and site.dependent for site in sites.values()):
            return site_values(self.target, draws, {}, self._derived)
        return {name: site.constrain(draws[name])[0] for name, site in sites.items()}

    def _select(self, name: str, x: Tensor) -> Tensor:
        x = x.reshape(len(x), -1)
        stride = 1 if name in self.target.sites else math.ceil(x.size(1) / _MOST_DERIVED)
        return x[:, ::stride].double()
