"""The result of a fit."""

import dataclasses
import os
import textwrap
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..deadline import time_limit
from ..fitting.checks.diagnosis import Correction, Diagnosis
from ..fitting.checks.weights import Diagnostics
from ..fitting.families.approximation import Approximation
from ..fitting.families.choice import Plan
from ..fitting.isolation import isolated, undone_on_error
from ..fitting.procedure import Options, resume
from ..lock import exclusive
from ..program.checks import check_no_handlers
from ..program.mapping import validation
from ..program.model.density import Density
from ..program.model.runner import count_of
from ..program.model.sites import Tensors
from ..program.model.values import log_likelihood, site_values
from ..vmap.random_state import seeded
from . import export, fingerprint, report, storage
from .forward import PlateChanges
from .guide import Guide
from .options import check_count, check_model, check_options
from .prediction import Predictor
from .sampling import DrawSource

__all__ = ["Posterior", "load"]

_LINE, _ROWS = 88, 12
_EXPORTED = 1000  # draws for ArviZ, where there are no chains to decide their number
# The draws behind a table, whose means then have an MCSE of 1/60 sd. A model that is slow to run,
# or whose draws would hold more than _MOST_NUMBERS, gets _FEWEST.
_SUMMARISED, _FEWEST, _MOST_NUMBERS = 4000, 500, 200_000_000


class Posterior:
    """An approximate posterior, made by :func:`fit` or :func:`load`.

    Attributes:
        family: The family that was fitted, which for ``"auto"`` is the one it picked.
        converged: Whether the fit stopped by itself, at an optimum.
        reliable: Whether it has converged, and the draws of :meth:`sample` pass the checks.
        errors: For each site, the estimated error of its mean, in standard deviations, and of the
            log of its standard deviation. Each is that of the site's worst entry.
        refined: Whether :meth:`sample` gives corrected draws, and not those of the family.
        divergences: How many of HMC's kept trajectories diverged. Zero if no chains ran.
        advice: What is wrong and what to try. Empty if the fit is reliable.
        elbo: The evidence lower bound.
        log_evidence: The importance-sampled log evidence. It errs low if the fit is not reliable.
        r_squared: The share of the variance of ``log p`` under q that ``log q`` explains.
        pareto_k: The tail shape of the importance weights. Above 0.7, q misses part of the mass.
        history: The ELBO at each step, from that step's few draws.
    """

    def __init__(self, q: Approximation, plan: Plan, diagnosis: Diagnosis) -> None:
        self._q, self._plan, self._diagnosis = q, plan, diagnosis
        self._state = q.state
        # The parameters as they were fitted, whatever becomes of Pyro's store and the modules.
        self._params = q.target.parameter_values()
        self._source = DrawSource(q, diagnosis.correction.draws if diagnosis.correction else None)
        self.family, self.history = plan.family, list(diagnosis.history)
        self.converged, self.reliable = not diagnosis.problem, not diagnosis.advice
        self.advice, self.refined = diagnosis.advice, diagnosis.correction is not None
        self.divergences = int(diagnosis.divergences)
        self.errors = {n: e for n, e in diagnosis.errors.items() if n in q.target.structure.latent}
        self.elbo, self.log_evidence = (
            diagnosis.diagnostics.elbo,
            diagnosis.diagnostics.log_evidence,
        )
        self.r_squared, self.pareto_k = (
            diagnosis.diagnostics.r_squared,
            diagnosis.diagnostics.pareto_k,
        )

    def sample(self, n: int = 1000, deterministic: bool = True) -> dict[str, Tensor]:
        """``n`` draws of every latent and deterministic site, with the draws on dimension 0.

        For Pyro's ``Predictive``, pass ``deterministic=False``, so that it computes those afresh.
        """
        check_count("n", n)
        return self._source.map(partial(self._values, deterministic=deterministic), n)

    @exclusive
    def predict(
        self,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        num_samples: int = 1000,
        new_plates: Collection[str] = (),
        extend_plates: Collection[str] = (),
    ) -> dict[str, Tensor]:
        """Runs the model at posterior draws. Returns every site, with the draws on dimension 0.

        Deterministic sites are computed afresh, and observed ones are drawn, even if given data.
        The forecast of a ``pyro.contrib.forecast`` model is under the key ``"forecast"``.

        Arguments:
            *args: The model's arguments. With none of either kind, the fitted ones.
            model_kwargs: Its keyword arguments.
            num_samples: The number of draws.
            new_plates: The plates whose entries are new, so that their latent sites are drawn from
                their prior given the rest. All other latent sites keep their posterior.
            extend_plates: The plates that have further entries after the fitted ones, as in a
                forecast. The fitted entries keep their posterior, and the further ones are drawn
                from their prior given those.

        Raises:
            ValueError: If a plate that holds latent sites has changed its size and is not listed,
                or if the result cannot fit in memory.
        """
        target = self._q.target
        check_model(target.model, model_kwargs)
        check_count("num_samples", num_samples)
        check_no_handlers()
        if not args and model_kwargs is None:
            args, model_kwargs = target.args, target.kwargs
        plates = PlateChanges.of(new_plates, extend_plates)
        predictor = self._predictor(args, model_kwargs or {}, plates, num_samples)
        return self._source.map(predictor, num_samples, predictor.width)

    def log_likelihood(self, n: int = 1000) -> dict[str, Tensor]:
        """For each observed site, the log density of every observation at ``n`` draws.

        The shape is ``(n, *batch_shape)``, over the whole of a subsampled plate. Masked entries are
        zero, and no scale is applied. Summed-out sites stay summed out.
        """
        check_count("n", n)
        target = self._q.target
        return self._source.map(
            partial(log_likelihood, target, params=self._params), n, target.work
        )

    @cached_property
    def guide(self) -> Guide:
        """A Pyro guide for the same model. Training it further does not change this posterior."""
        if self.refined:
            warnings.warn(
                "The guide is the approximation before its correction, and so a poorer answer "
                "than the draws of sample() and predict().",
                stacklevel=3,
            )
        with validation(False), torch.enable_grad():
            return Guide(self._q)

    def summary(self, max_rows: int = 12) -> None:
        """Prints the diagnosis, and a table with at most ``max_rows`` rows for each site."""
        check_count("max_rows", max_rows)
        lines = [line for text in self._describe() for line in textwrap.wrap(text, _LINE)]
        rows = report.cells(*self._first_columns(max_rows), self._measures())
        print("\n".join(lines), report.table(rows), sep="\n\n")

    def statistics(self, max_rows: int | None = None) -> dict[str, dict[str, float]]:
        """The summary's table as ``{column: {row: number}}``, which ``pandas.DataFrame`` takes.

        There is a row for each entry of each site, or for its first ``max_rows``. The columns
        ``mean_error`` and ``sd_error`` hold the site's ``errors``, or NaN if it has none. If
        chains ran, ``ess`` and ``r_hat`` hold the site's least ESS and largest R-hat, and
        ``divergences`` the fit's count. If the draws are corrected, ``effective_draws`` is the ESS
        of the slowest site.
        """
        check_count("max_rows", max_rows, optional=True)
        found = report.statistics(*self._first_columns(max_rows), self._measures())
        for column, number in self._totals().items():
            found[column] = dict.fromkeys(found["mean"], float(number))
        return found

    def plot(self) -> Any:
        """A matplotlib figure of the convergence and the first marginals."""
        return report.figure(self.history, *self._first_columns(_ROWS), self._correction_note())

    def to_arviz(
        self,
        n: int | None = None,
        *,
        log_likelihood: bool = True,
        posterior_predictive: bool = True,
        observed_data: bool = True,
    ) -> Any:
        """``n`` draws in all, in an ``arviz.InferenceData``, or under ArviZ 1 a ``DataTree``.

        Corrected draws keep their chains and their order, if ``n`` can be shared equally among
        those. Otherwise there is one chain. The default is all the corrected draws, or else 1,000.
        Plates are named dimensions. Set a group's flag to False to leave that group out.
        """
        check_count("n", n, optional=True)
        report.optional("arviz", "arviz")  # before the work
        target, correction = self._q.target, self._diagnosis.correction
        places = export.chain_places(correction.places if correction else None, n)
        shape = (1, n or _EXPORTED) if places is None else tuple(places.shape)
        predictor = None
        if posterior_predictive:
            predictor = self._predictor(target.args, target.kwargs, PlateChanges(), 1)
        groups = export.Groups(target, self._params, self._example(), log_likelihood, predictor)
        rows = None if places is None else places.flatten()
        draws = self._source.map(groups.at, shape[0] * shape[1], groups.width, rows)
        return groups.inference_data(draws, shape[0], observed_data, self._totals())

    def resume(
        self,
        *,
        seed: int | None = None,
        progress: bool = True,
        max_steps: int | None = None,
        refine: bool | str = "auto",
        compile: bool | str = "auto",
        max_seconds: float | None = None,
        check: bool = True,
    ) -> "Posterior":
        """Continues the fit from here, and returns a new posterior. Arguments are :func:`fit`'s."""
        old, options = self._q.target, Options(max_steps, progress, refine, check)
        check_options(seed, max_steps, refine, compile, max_seconds, check, old.shards is not None)
        with time_limit(max_seconds):
            with isolated(seed, old.shards):
                summed = list(old.structure.summed)
                target = Density(
                    old.model,
                    old.args,
                    old.kwargs,
                    old.shards,
                    summed,
                    strict=False,
                    compile=compile,
                )
                q = self._plan.build(target)
                with undone_on_error(q):
                    q.load(self._state)
                    fitted = resume(q, self._plan, options, fresh=not self.history)
            fitted.diagnosis.history = self.history + fitted.diagnosis.history
            fitted.diagnosis.conclude(check)
        return Posterior(*fitted)

    def save(self, path: str | os.PathLike) -> None:
        """Writes a file for :func:`load`, atomically. It holds neither the model nor its data."""
        target, own = self._q.target, len(self._q.tensors())
        state, correction = self._state, self._diagnosis.correction
        with seeded(0):
            draws = self._source.map(dict, fingerprint.DRAWS)
        record = dataclasses.asdict(self._diagnosis) | {
            "fingerprint": fingerprint.take(target, draws, self._params),
            "correction": correction and correction._asdict(),
            "sites": _signatures(target),
            "summed": list(target.structure.summed),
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

    def _repr_html_(self) -> str:
        rows = report.cells(*self._first_columns(_ROWS), self._measures())
        return report.html_table(self._describe(), rows)

    def _describe(self) -> list[str]:
        status = "converged in" if self.converged else "not converged after"
        aside = " (the weights are nearly equal)" if self._diagnosis.diagnostics.close else ""
        unsummed, logged = self._q.target.why_unsummed(), ", ".join(self._diagnosis.logged)
        paragraphs = [
            f"Family {self.family}, {status} {len(self.history)} steps, "
            f"{'reliable' if self.reliable else 'not reliable'}",
            f"ELBO {self.elbo:.2f}, log evidence {self.log_evidence:.2f}, "
            f"R² {self.r_squared:.3f}, Pareto k {self.pareto_k:.2f}{aside}",
            self._family_note(),
            self._correction_note(),
            f"HMC: {self.divergences:,} divergences" if "divergences" in self._totals() else "",
            logged
            and f"The errors of {logged} are of the logarithm, for want of a finite variance",
            self.advice,
            "" if unsummed in self.advice else unsummed,
        ]
        return [paragraph for paragraph in paragraphs if paragraph]

    def _family_note(self) -> str:
        plan, notes = self._plan, []
        if plan.scales:
            notes.append(f"A nested Laplace approximation, given {', '.join(plan.scales)}.")
        if plan.in_float64:
            notes.append("The density was computed in float64, since float32 changed it.")
        if plan.obstacle:
            notes.append(
                f"A nested Laplace approximation does not suit the model: {plan.obstacle}."
            )
        if plan.family == "hierarchical" and not (plan.complete or plan.asked):
            notes.append(
                "q has a cheaper pattern than the posterior, and may leave out correlations."
            )
        return " ".join(notes)

    def _correction_note(self) -> str:
        if (correction := self._diagnosis.correction) is None:
            return ""
        return (
            f"{count_of(correction.draws):,} corrected draws, "
            f"worth about {correction.effective:,.0f} independent ones"
        )

    def _values(self, draws: Tensors, deterministic: bool = True) -> Tensors:
        return site_values(self._q.target, draws, self._params, bool(deterministic))

    def _measures(self) -> report.Measures:
        """The columns of a table that describe a whole site."""
        pairs = {("mean_error", "sd_error"): self.errors}
        if convergence := self._diagnosis.convergence:
            pairs["ess", "r_hat"] = convergence
        return {
            column: {name: pair[place] for name, pair in by_site.items()}
            for columns, by_site in pairs.items()
            for place, column in enumerate(columns)
        }

    def _totals(self) -> dict[str, float]:
        """The figures that describe the chains as a whole, if any ran."""
        totals: dict[str, float] = {}
        if self._diagnosis.convergence or self.divergences:
            totals["divergences"] = self.divergences
        if correction := self._diagnosis.correction:
            totals["effective_draws"] = float(correction.effective)
        return totals

    def _example(self) -> Tensors:
        """A batch of one draw, the same each time."""
        with seeded(0):
            return self._source.map(dict, 1)

    def _predictor(
        self, args: tuple, kwargs: Mapping[str, Any], plates: PlateChanges, count: int
    ) -> Predictor:
        return Predictor(self._q.target, self._params, self._example(), args, kwargs, plates, count)

    def _first_columns(self, columns: int | None) -> tuple[Tensors, dict[str, torch.Size]]:
        """Draws of the first entries of each site, the same each time, and the sites' shapes."""

        def first(draws: Tensors) -> Tensors:
            return {n: x.reshape(len(x), -1)[:, :columns] for n, x in self._values(draws).items()}

        with seeded(0):
            shapes = {name: x.shape[1:] for name, x in self.sample(1).items()}
            width = sum(shape.numel() for shape in shapes.values())
            count = (
                _SUMMARISED
                if width * _SUMMARISED < _MOST_NUMBERS and self._q.target.affordable()
                else _FEWEST
            )
            if (pool := self._source.pool) is not None and count == _SUMMARISED:
                count = count_of(pool)
            return self._source.map(first, count, width), shapes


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
        ValueError: If the file is damaged, of a newer format, or belongs to another model, or
            if these arguments would change the saved posterior, as by moving a prior's bounds.
    """
    check_model(model, model_kwargs)
    record = storage.read(path)
    with isolated(seed=0):
        # Not strict: the fit has made Pyro's checks of shapes, unless validation was off.
        target = Density(model, args, model_kwargs or {}, sum_out=record["summed"], strict=False)
        storage.check_sites(path, record["sites"], _signatures(target))
        summed = (
            dict.fromkeys(names, "summed out")
            for names in (record["summed"], target.structure.summed)
        )
        storage.check_sites(path, *summed)
        parameters = storage.match_parameters(record, target.leaves)
        storage.check_sites(path, _shapes(parameters), _shapes(target.leaves))
        plan = Plan(**record["plan"])
        q = plan.build(target)
        own = len(record["tensors"]) - len(plan.factors)
        saved, fresh = (
            dict(zip(plan.factors, t[own:], strict=True)) for t in (record["tensors"], q.tensors())
        )
        storage.check_sites(path, _shapes(saved), _shapes(fresh))
        state = record["tensors"] + [parameters[name] for name in target.leaves]
        with undone_on_error(q):
            q.load([tensor.to(target.device) for tensor in state])
            if record["fingerprint"] is None:
                fingerprint.check_by_elbo(path, q, record["diagnostics"])
            else:
                fingerprint.check(path, q.target, record["fingerprint"])
    fields = {f.name: record[f.name] for f in dataclasses.fields(Diagnosis) if f.name in record}
    fields["diagnostics"] = Diagnostics(**record["diagnostics"])
    if (correction := record["correction"]) is not None:
        pool = {name: x.to(target.device) for name, x in correction["draws"].items()}
        fields["correction"] = Correction(**correction | {"draws": pool})
    return Posterior(q, plan, Diagnosis(**fields))


def _signatures(target: Density) -> dict[str, Any]:
    return {name: storage.signature(site) for name, site in target.structure.latent.items()}


def _shapes(tensors: Tensors) -> dict[str, str]:
    return {name: f"of shape {tuple(x.shape)}" for name, x in tensors.items()}
