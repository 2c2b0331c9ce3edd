"""Draws as a table of the values that `sample` returns, which is where errors are measured."""

import math
from functools import cached_property, partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ...program.model.factorisations import despite_singular
from ...program.model.labels import ATOM_VARIANCE, probabilities
from ...program.model.probes import decided_by_labels
from ...program.model.runner import count_of
from ...program.model.sites import Tensors
from ...program.model.values import site_values
from ..families.approximation import Approximation

__all__ = ["Columns"]

_MOST_DERIVED = 64  # columns of a site that is not latent: it may have one for each row of the data
# Those sites are measured only if the model is cheap enough to afford this many draws.
_FEWEST_AFFORDABLE = 4
_FEW_VALUES = 8  # of a summed site that has a column for each
_NUMBERS_AT_ONCE = 4_000_000
# Hill's estimate of one over a tail's exponent, from this share of the draws. It is 0.5 or more if
# there is no variance, and about 0.25 for an exponential tail.
_TAIL, _HEAVY = 0.02, 0.4


class Columns:
    """Every coordinate of each latent site, and an even selection of the other sites'.

    A summed-out site's columns stand for the indicators of its values, or for the index of its
    value if it has many. Each is its conditional mean given the draw, plus or minus its conditional
    sd. This Rao-Blackwellised column has the indicator's mean and variance, at a far smaller MCSE.
    Deterministic sites that depend on summed-out ones are left out.

    Attributes:
        names: The sites, once a table has been made.
        sizes: How many columns each has.
        logged: The sites that are in the table as their logarithms.
    """

    def __init__(self, q: Approximation) -> None:
        self.target = q.target
        self._derived = q.target.affordable() >= _FEWEST_AFFORDABLE
        self._labelled = decided_by_labels(q.target)
        self._summed = [
            name
            for name, site in q.target.structure.summed.items()
            if len(site.options) > 1
            and (self._derived or site.batch_shape.numel() <= _MOST_DERIVED)
        ]
        self._most_entries = max(_MOST_DERIVED, q.size)  # there may be one for each coefficient
        self.names: list[str] = []
        self.sizes: list[int] = []
        self.logged: list[str] = []

    def __call__(self, draws: Tensors) -> Tensor:
        """The table ``(S, columns)`` for draws in q's form, in float64."""
        count = count_of(draws)
        runs = self._derived or self._summed
        chunk = max(1, _NUMBERS_AT_ONCE // self.target.draw_cost()) if runs else count
        rows = []
        for start in range(0, count, chunk):
            some = {name: x[start : start + chunk] for name, x in draws.items()}
            values = despite_singular(partial(self._values, some))
            parts = {n: self._select(n, x) for n, x in values.items() if x.numel()}
            if self._summed:
                found = probabilities(self.target, self._summed, some)
                parts |= {name: self._indicators(x) for name, x in found.items()}
            rows.append(torch.cat(list(parts.values()), 1))
        self.names, self.sizes = list(parts), [part.size(1) for part in parts.values()]
        return torch.cat(rows)

    def log_heavy_tails(self, table: Tensor) -> bool:
        """From now on takes the logarithms of positive sites that have no variance to measure.

        Those are sites whose prior has none, as a half-Cauchy scale's, and whose draws in the table
        show that the data have not given them one. Says whether there are new ones.
        """
        suspects = [name for name in self.names if name in self._unbounded_priors]
        if self._unbounded_priors:
            suspects += [name for name in self.names if name not in self.target.structure.latent]
        parts, known = (
            dict(zip(self.names, table.split(self.sizes, 1), strict=True)),
            len(self.logged),
        )
        for name in suspects:
            if name not in self.logged and (parts[name] > 0).all():
                top = parts[name].topk(math.ceil(_TAIL * len(table)) + 1, 0).values.log()
                if (top[:-1] - top[-1]).mean() > _HEAVY:
                    self.logged.append(name)
        return len(self.logged) > known

    def _values(self, draws: Tensors) -> Tensors:
        sites = self.target.sites
        if self._derived or any(site.moving and site.dependent for site in sites.values()):
            count, summed = count_of(draws), self.target.structure.summed
            labels = {name: s.start.expand(count, *s.start.shape) for name, s in summed.items()}
            values = site_values(self.target, draws | labels, {}, self._derived)
            values = {name: x for name, x in values.items() if name not in self._labelled}
            return values | {name: draws[name] for name in sites if name not in values}
        return {name: site.constrain(draws[name])[0] for name, site in sites.items()}

    def _indicators(self, chances: Tensor) -> Tensor:
        """The columns of a summed site, from its probabilities ``(S, values, entries)``."""
        _, values, entries = chances.shape
        if 2 < values <= _FEW_VALUES:
            mean = chances[..., :: math.ceil(entries * values / self._most_entries)].flatten(1)
            variance = mean * (1 - mean)
        else:
            chances = chances[..., :: math.ceil(entries / self._most_entries)]
            places = torch.arange(values).to(chances)[:, None]
            mean = (chances * places).sum(1)
            variance = (chances * (places - mean[:, None]).square()).sum(1)
        return mean + (variance + ATOM_VARIANCE).sqrt() * torch.randn_like(mean).sign()

    def _select(self, name: str, x: Tensor) -> Tensor:
        x = x.reshape(len(x), -1)
        stride = 1 if name in self.target.sites else math.ceil(x.size(1) / _MOST_DERIVED)
        x = x[:, ::stride].double()
        return x.log() if name in self.logged else x

    @cached_property
    def _unbounded_priors(self) -> set[str]:
        return {name for name, site in self.target.sites.items() if _has_no_variance(site.prior)}


def _has_no_variance(prior: Any) -> bool:
    if isinstance(prior, dist.InverseGamma):  # Pyro's states none
        return bool((prior.concentration <= 2).any())
    try:
        return not prior.variance.isfinite().all()
    except (AttributeError, NotImplementedError):  # as for a folded Student's t
        return hasattr(prior, "base_dist") and _has_no_variance(prior.base_dist)
