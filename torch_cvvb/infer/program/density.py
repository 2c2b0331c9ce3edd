"""A Pyro model as a log density over many draws at once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .model import OVERHEAD, Model, concatenate, per_draw
from .sites import Tensors

__all__ = ["Density", "NonFiniteError", "finite_or_impossible", "require_finite", "sum_to_dims"]


class NonFiniteError(ArithmeticError):
    """The log density or its gradient is NaN or infinite at one of the draws."""

    def __init__(self, draw: Tensors) -> None:
        super().__init__()
        self.draw = draw


class Density(Model):
    """The log joint density of a model, in unconstrained space.

    Draws are dictionaries of tensors with the draws on dimension 0. Results are in float64, cover
    all batches of subsampled plates, and are summed over the shards, if there are any.
    """

    def draw_cost(self) -> int:
        """The work of one more draw."""
        if self.shards is not None:
            return OVERHEAD // 64  # what ranks exchange must not depend on their data
        return self.work + (0 if self.mapper.mapped else OVERHEAD // 8)

    def affordable(self, overheads: float = 1.0) -> int:
        """How many draws cost about as much as that many runs of the model do in Python."""
        return int(overheads * OVERHEAD / self.draw_cost())

    def log_density(self, draws: Tensors) -> Tensor:
        """``log p`` at each draw."""
        with torch.no_grad():
            values = torch.cat([self._log_density(chunk) for chunk in self._chunks(draws)])
        return self._sum([values])[0]

    def gradient(
        self, draws: Tensors, names: Sequence[str], leaves: Sequence[Tensor] = ()
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """``log p``, its gradients to the named sites, and the sum of those to ``leaves``."""
        values, gradients, sums = [], [], [torch.zeros_like(leaf) for leaf in leaves]
        for chunk in self._chunks(draws):
            chunk = chunk | {name: chunk[name].detach().requires_grad_() for name in names}
            inputs = [*(chunk[name] for name in names), *leaves]
            with torch.enable_grad():
                value = self._log_density(chunk)
                total = value.sum()
            grads: Sequence[Tensor | None] = [None] * len(inputs)
            if total.requires_grad:
                grads = torch.autograd.grad(total, inputs, allow_unused=True)
            filled = [
                torch.zeros_like(x) if g is None else g for x, g in zip(inputs, grads, strict=True)
            ]
            values.append(value.detach())
            gradients.append(filled[: len(names)])
            sums = [a + b for a, b in zip(sums, filled[len(names) :], strict=True)]
        joined = [concatenate(parts) for parts in (values, *zip(*gradients, strict=True))]
        value, *rest = self._sum(joined + sums)
        return value, rest[: len(names)], rest[len(names) :]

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

    def _log_density(self, draws: Tensors) -> Tensor:
        terms = self._terms(draws)
        totals = [per_draw(term).double() for n, term in terms.items() if n not in self.uncounted]
        if not totals:
            return per_draw(next(iter(terms.values()))).detach().double().zero_()
        return torch.stack(totals).sum(0)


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
