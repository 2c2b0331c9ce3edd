"""Measures and corrects a q whose importance weights are nearly equal, without any chain."""

import math
from collections.abc import Iterator

import torch

from ...mcmc.diagnostics import weighted_gap, weighted_moments
from ...program.model.density import finite_or_impossible
from ..families.approximation import Approximation
from .chains import most_draws
from .columns import Columns
from .measurement import Measurement, own_errors
from .weights import pareto_k

__all__ = ["importance_samples"]

_FIRST = 128  # draws from q, and as many from its broader form
_HEAVIEST_TAIL = 0.7  # Pareto k, above which the MCSE cannot be trusted (PSIS, arXiv:1507.02646)
_ENOUGH_FOR_K = 2000  # draws. From fewer, its standard error is over 0.15.
_LEAST_EFFICIENCY = 0.15  # ESS for each draw, under which HMC's few gradients a draw cost less


def importance_samples(q: Approximation, growth: float) -> Iterator[Measurement]:
    """Defensive importance sampling with ever more draws, for as long as the weights allow it."""
    columns, parts, tables, count = Columns(q), [], [], min(_FIRST, most_draws(q) // 2)
    log_weights = torch.zeros(2, 0, dtype=torch.float64, device=q.target.device)
    while count > 0:
        draws, log_q, log_ratio = q.sample_broadly(count)
        of_q = -torch.nn.functional.softplus(log_ratio)  # against the even mixture of the two
        both = torch.stack([of_q, of_q + q.target.log_density(draws) - log_q])
        log_weights = torch.cat([log_weights, finite_or_impossible(both)], 1)
        weights, total = log_weights.softmax(1), log_weights.size(1)
        effective = float(1 / weights[1].square().sum())
        if not effective > _LEAST_EFFICIENCY * total:
            return
        parts.append(draws)
        tables.append(columns(draws).nan_to_num(0, 0, 0))
        # Systematic resampling adds next to no noise.
        places = (torch.arange(total).to(weights) + torch.rand(()).to(weights)) / total
        chosen = torch.searchsorted(weights[1].cumsum(0), places).clamp(max=total - 1)
        pool = {name: torch.cat([part[name] for part in parts]) for name in draws}
        table = torch.cat(tables)
        if columns.log_heavy_tails(table[chosen]):
            tables = [table := columns(pool).nan_to_num(0, 0, 0)]
        counts = chosen.bincount(minlength=total).to(weights) / total
        of_draws, precision = own_errors(
            weighted_moments(table, counts), columns.sizes, 0.0, _FIRST
        )
        count = min(math.ceil(total * (growth - 1)), most_draws(q) - total) // 2
        if pareto_k(log_weights[1]) > _HEAVIEST_TAIL:
            if total > _ENOUGH_FOR_K:
                return
            continue
        yield Measurement(
            columns.names,
            list(columns.logged),
            {name: x[chosen] for name, x in pool.items()},
            weighted_gap(table, weights, columns.sizes),
            of_draws,
            precision,
            float(1 / counts.square().sum()),
        )
