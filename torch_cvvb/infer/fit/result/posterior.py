"""The result of a fit."""

import dataclasses
import os
import textwrap
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...program.density import Density
from ...program.mapping import validation
from ...program.seeding import seeded
from ...program.sites import Tensors
from ...program.values import site_values
from ..checks.verdict import Verdict, converge
from ..checks.weights import Diagnostics
from ..families.approximation import Approximation
from ..families.choice import Plan
from ..isolation import isolated, undone_on_error
from ..options import check_count, check_model, check_seed
from . import report, storage
from .guide import Guide

__all__ = ["Posterior", "load"]

_NUMBERS_AT_ONCE = 8_000_000


class Posterior:
    """An approximate posterior, made by :func:`fit` or :func:`load`.

    Attributes:
        family: The family that was fitted, which for ``"auto"`` is the one it picked.
        converged: Whether the fit stopped by itself, at an optimum.
        reliable: Whether it has converged, and neither ``r_squared`` nor ``pareto_k`` objects.
        advice: What is wrong and what to try. Empty if the fit is reliable.
        elbo: The evidence lower bound.
        log_evidence: The importance-sampled log evidence. It errs low if the fit is not reliable.
        r_squared: The share of the variance of ``log p`` under q that ``log q`` explains.
        pareto_k: The tail shape of the importance weights. Above 0.7, q misses part of the mass.
        history: The ELBO at each step, from that step's few draws.
    """

    def __init__(self, q: Approximation, plan: Plan, verdict: Verdict) -> None:
        self._q, self._plan, self._verdict = q, plan, verdict
        self._state = q.state
        # The parameters as they were fitted, whatever becomes of Pyro's store.
        self._params = q.target.parameter_values()
        self.family, self.history = plan.family, list(verdict.history)
        self.converged, self.reliable = not verdict.problem, not verdict.advice
        self.advice = verdict.advice
        self.elbo, self.log_evidence = verdict.diagnostics.elbo, verdict.diagnostics.log_evidence
        self.r_squared, self.pareto_k = verdict.diagnostics.r_squared, verdict.diagnostics.pareto_k

    def sample(self, n: int = 1000) -> dict[str, Tensor]:
        """``n`` draws of every latent and deterministic site, with the draws on dimension 0."""
        check_count("n", n)
        return self._draw(n, lambda x: x)

    @cached_property
    def guide(self) -> Guide:
        """A Pyro guide for the same model. Training it further does not change this posterior."""
        with validation(False), torch.enable_grad():
            return Guide(self._q)

    def summary(self, max_rows: int = 12) -> None:
        """Prints the verdict, and a table with at most ``max_rows`` rows for each site."""
        check_count("max_rows", max_rows)
        print(self._describe(), report.table(*self._first_columns(max_rows)), sep="\n\n")

    def plot(self) -> Any:
        """A matplotlib figure of the convergence and the first marginals."""
        return report.figure(self.history, *self._first_columns(12))

    def to_arviz(self, n: int = 1000) -> Any:
        """``n`` draws, as one chain of an ``arviz.InferenceData``."""
        return report.inference_data(self.sample(n))

    def resume(
        self, *, seed: int | None = None, progress: bool = True, max_steps: int | None = None
    ) -> "Posterior":
        """Continues the fit from here, and returns a new posterior. Arguments are :func:`fit`'s."""
        check_seed(seed)
        check_count("max_steps", max_steps, optional=True)
        old = self._q.target
        with isolated(seed, old.shards):
            q = self._plan.build(Density(old.model, old.args, old.kwargs, old.shards))
            with undone_on_error(q):
                q.load(self._state)
                verdict = converge(q, self._plan, max_steps, progress, explore=not self.history)
        verdict.history = self.history + verdict.history
        verdict.warn()
        return Posterior(q, self._plan, verdict)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a file for :func:`load`, atomically. It holds neither the model nor its data."""
        target, own = self._q.target, len(self._q.tensors())
        state = [tensor.cpu().clone() for tensor in self._state]
        record = dataclasses.asdict(self._verdict) | {
            "sites": {name: storage.signature(site) for name, site in target.sites.items()},
            "plan": dataclasses.asdict(self._plan),
            "tensors": state[:own],
            "parameters": dict(zip(target.leaves, state[own:], strict=True)),
        }
        storage.write(path, record)

    def __repr__(self) -> str:
        return (
            f"Posterior(family={self.family!r}, elbo={self.elbo:.6g}, "
            f"converged={self.converged}, reliable={self.reliable})"
        )

    def _describe(self) -> str:
        status = "converged in" if self.converged else "not converged after"
        aside = " (the weights are nearly equal)" if self._verdict.diagnostics.close else ""
        lines = [
            f"Family {self.family}, {status} {len(self.history)} steps, "
            f"{'reliable' if self.reliable else 'not reliable'}",
            f"ELBO {self.elbo:.2f}, log evidence {self.log_evidence:.2f}, "
            f"R² {self.r_squared:.3f}, Pareto k {self.pareto_k:.2f}{aside}",
        ]
        return "\n".join(lines + textwrap.wrap(self.advice, 88))

    def _draw(self, count: int, keep: Callable[[Tensor], Tensor]) -> Tensors:
        chunk, parts = max(1, _NUMBERS_AT_ONCE // self._q.size), []
        with validation(False), torch.no_grad():
            for start in range(0, count, chunk):
                draws, _ = self._q.sample(min(chunk, count - start))
                values = site_values(self._q.target, draws, self._params)
                parts.append({name: keep(x) for name, x in values.items()})
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _first_columns(self, columns: int) -> tuple[Tensors, dict[str, torch.Size]]:
        with seeded(0):
            shapes = {name: x.shape[1:] for name, x in self.sample(1).items()}
            count = 4000 if self._q.target.affordable() else 500
            return self._draw(count, lambda x: x.reshape(len(x), -1)[:, :columns].clone()), shapes


def load(
    path: str | os.PathLike,
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Posterior:
    """Reads a posterior that :meth:`Posterior.save` wrote, and sets the model's parameters.

    Arguments:
        path: The file.
        model: The model that was fitted.
        *args: Its arguments.
        model_kwargs: Its keyword arguments.

    Raises:
        ValueError: If the file is damaged, of a newer format, or belongs to another model.
    """
    check_model(model, model_kwargs)
    record = storage.read(path)
    with isolated(seed=0):
        target = Density(model, args, model_kwargs or {})
        sites = {name: storage.signature(site) for name, site in target.sites.items()}
        storage.check_sites(path, record["sites"], sites)
        storage.check_sites(path, _shapes(record["parameters"]), _shapes(target.leaves))
        plan = Plan(**record["plan"])
        q = plan.build(target)
        own = len(record["tensors"]) - len(plan.factors)
        saved, fresh = (
            dict(zip(plan.factors, t[own:], strict=True)) for t in (record["tensors"], q.tensors())
        )
        storage.check_sites(path, _shapes(saved), _shapes(fresh))
        state = record["tensors"] + [record["parameters"][name] for name in target.leaves]
        q.load([tensor.to(target.device) for tensor in state])
    diagnostics = Diagnostics(**record["diagnostics"])
    return Posterior(
        q, plan, Verdict(record["history"], diagnostics, record["problem"], record["advice"])
    )


def _shapes(tensors: Tensors) -> dict[str, str]:
    return {name: f"of shape {tuple(x.shape)}" for name, x in tensors.items()}
