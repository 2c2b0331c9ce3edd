"""One run of a model in which fitted sites take their posterior values and the rest are drawn."""

import copy
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple, Self

import pyro.distributions as dist
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from torch import Tensor
from torch.distributions import Independent

from ..private import is_mapped
from ..program.guide.layouts import MappedLayout, ParticleLayout
from ..program.masks import element_mask, without_masks
from ..program.memory import check_memory
from ..program.model.discovery import plates_around
from ..program.model.replay import is_deterministic
from ..program.model.sites import Structure, Tensors
from ..program.private import forecast_in_progress
from ..program.supports import layers
from .outline import Outline, SizedReplay

__all__ = ["INDEX", "UNMASKED", "Forward", "PlateChanges"]

# Keys that are mapped along with the sites' values: the draw's number, and a prefix for a site's
# mask in the fit. No site's name starts with a null character.
INDEX, UNMASKED = "\0index", "\0unmasked "


class PlateChanges(NamedTuple):
    """The plates whose entries are all new, and those with new entries after the fitted ones."""

    new: frozenset[str] = frozenset()
    extended: frozenset[str] = frozenset()

    @classmethod
    def of(cls, new_plates: Collection[str], extend_plates: Collection[str]) -> Self:
        """Checks the options of ``predict``. A lone name counts as a list of one."""
        new, extended = _names("new_plates", new_plates), _names("extend_plates", extend_plates)
        if both := new & extended:
            raise ValueError(
                f"Plate '{min(both)}' is in both new_plates and extend_plates. The first discards "
                "its fitted entries and the second keeps them, so choose one."
            )
        return cls(new, extended)


class Forward(SizedReplay):
    """Gives fitted sites their values, and draws the others.

    The model goes on with an observed value, but what is kept for that site is a new draw.

    Arguments:
        structure: The fitted model's sites.
        draws: The values of the fitted sites, and of the settled ones.
        batches: The indices of the subsampled plates. Those not given get their first batch.
        params: The parameters' values.
        outline: The fitted model's plates and reparameterised sites.
        plates: The plates that have changed.
        settled: The sites that an earlier pass has drawn.
        count: For how many such runs the values must fit in memory.

    Attributes:
        chosen: The indices of all the subsampled plates.
        drawn: The sites whose values are random, given the posterior draw.
        redrawn: The auxiliary sites that could not keep their fitted values. They only serve to
            draw the further entries of their original site.
        left_out: The observed sites that have no sampler.
    """

    def __init__(
        self,
        structure: Structure,
        draws: Tensors,
        batches: Tensors,
        params: Tensors,
        outline: Outline,
        plates: PlateChanges,
        settled: frozenset[str] = frozenset(),
        count: int = 1,
    ) -> None:
        self.chosen, self.drawn, self.redrawn = dict(batches), set[str](), set[str]()
        self.left_out: list[str] = []
        super().__init__(structure, draws, self.chosen, score=False, params=params)
        self.outline, self.plates, self.settled, self.count = outline, plates, settled, count
        self.fitted, self._unobserved = structure.latent, set[str]()
        self._grown: list[tuple[int, ValueError]] = []  # dimensions that no plate declares
        index = draws.get(INDEX, torch.zeros((), dtype=torch.long))
        index = sum((0 * rows[0] for rows in batches.values()), index)  # mapped wherever they are
        self.layout = MappedLayout(index) if is_mapped(index) else ParticleLayout()

    def shown(self) -> dict[str, dict]:
        """The messages, with the values that are kept."""
        return {name: {**self.messages[name], "value": x} for name, x in self.values.items()}

    def check_plates(self) -> None:
        """After the run: the listed plates exist, and they account for every site that grew."""
        for option, names in zip(("new_plates", "extend_plates"), self.plates, strict=True):
            if unknown := names - self.sizes.keys():
                raise ValueError(
                    f"{option} names {min(unknown)!r}, but the model's plates are "
                    f"{sorted(self.sizes)}. A loop without a plate need not be listed."
                )
        growths = [self.sizes[n] - self.outline.sizes.get(n, 0) for n in self.plates.extended]
        for growth, error in self._grown:
            if growth not in growths:
                raise error

    def _finish(self) -> None:
        """At other arguments, a model may leave out some of its fitted sites."""

    def _plate(self, msg: dict) -> None:
        name, fn, given = msg["name"], msg["fn"], msg["value"]
        batch = fn.subsample_size if given is None else len(given)
        taken_over = given is None or name in self.structure.taken_over
        if name not in self.chosen and taken_over and batch is not None and batch < fn.size:
            self.chosen[name] = self.indices[name] = torch.arange(int(batch), device=fn.device)
        advice, device = "Predict fewer entries at a time.", torch.device(fn.device)
        check_memory(8 * int(fn.size), device, f"The indices of plate '{name}'", advice)
        super()._plate(msg)

    def _latent(self, msg: dict) -> None:
        name, value = msg["name"], msg["value"]
        if value is None and (forecasting := forecast_in_progress(name)):
            self._forecast(msg, *forecasting)
            return
        if value is None:
            self._unobserved.add(name)
            value = self._value(msg)
        msg["value"] = self.values[name] = value

    def _observed(self, msg: dict) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if self._unobserved.intersection(self.outline.auxiliaries.get(name, ())):
            if not self._in(msg, self.plates.new):  # it is latent in the model as it was written
                msg["value"] = self.values[name] = self._fitted_value(msg)
            return
        if isinstance(fn, dist.Unit) or is_deterministic(msg):
            return
        if name not in self.fitted:
            value = self._draw(msg, self._data_shape(msg))
        if value is None:
            self.left_out.append(name)
        else:
            self.values[name] = value

    def _forecast(self, msg: dict, past: Tensor, prediction: Tensor) -> None:
        """Draws a ``ForecastingModel``'s future residuals given the past ones, as Pyro does."""
        from pyro.contrib.forecast.util import prefix_condition  # slow to import, and rarely used

        msg["fn"] = prefix_condition(msg["fn"], past)
        msg["value"] = self.values[msg["name"]] = self._value(msg)
        forecast, key = (prediction[..., past.size(-2) :, :] + msg["value"]).squeeze(-3), "forecast"
        while key in self.messages or key in self.structure.term_plates:
            key += "_"
        self.messages[key] = {**msg, "name": key, "fn": dist.Delta(forecast, event_dim=1)}
        self.values[key] = forecast

    def _value(self, msg: dict) -> Tensor:
        """The value of a site that has no observation."""
        name = msg["name"]
        if name in self.settled:
            return self._select(msg, self.draws[name])
        if name not in self.fitted or self._in(msg, self.plates.new):
            return self._prior_draw(msg)
        blocked = self.outline.blocked.get(name, set())
        if blocked & self.plates.new:
            return self._prior_draw(msg)
        if any(self.sizes[p] != self.outline.sizes[p] for p in blocked & self.sizes.keys()):
            self.redrawn.add(name)
            return self._prior_draw(msg)
        return self._fitted_value(msg)

    def _fitted_value(self, msg: dict) -> Tensor:
        """The posterior draw in the entries that the fit had, and the prior's in the others.

        Given a site's parents its entries are independent along plates and along the dimensions
        of ``to_event``, so the further ones need no more conditioning than that.
        """
        name, fn, computed = msg["name"], msg["fn"], msg["value"]
        value = self.draws[name]
        shape = (*fn.batch_shape, *fn.event_shape) if computed is None else tuple(computed.shape)
        self._check_sizes(msg, tuple(value.shape), shape)
        known = self.draws.get(UNMASKED + name)
        if (full := self._full_shape(msg, shape)) != tuple(value.shape):
            self._check_growth(msg, tuple(value.shape), full)
            known = torch.ones_like(value, dtype=torch.bool) if known is None else known
            pads = [
                n
                for old, new in zip(value.shape[::-1], full[::-1], strict=True)
                for n in (0, new - old)
            ]
            value, known = (torch.nn.functional.pad(x, pads) for x in (value, known))
            computed = self._prior_draw(msg) if computed is None else computed
        elif known is not None:
            computed = self._draw(msg)
        value = self._select(msg, value)
        if known is None or computed is None:
            return value
        return torch.where(self._select(msg, known), value, computed)

    def _check_sizes(self, msg: dict, *shapes: tuple[int, ...]) -> None:
        """Raises if a plate around a site has changed, given the site's old and new shapes."""
        for frame in msg["cond_indep_stack"]:
            plate, new = frame.name, int(frame.full_size)
            old = self.outline.sizes.get(plate, new)
            if -1 in (old, new):  # the model leaves the size to its sites
                dim = frame.dim - len(msg["fn"].event_shape)
                old, new = (shape[dim] if -dim <= len(shape) else 1 for shape in shapes)
            if new < old or (new > old and plate not in self.plates.extended):
                raise ValueError(
                    f"Plate '{plate}' had size {old} in the fit and now has {new}, but holds the "
                    f"latent site '{msg['name']}'. To keep the fitted entries, as in a forecast, "
                    f"put the further ones after those {old} and pass extend_plates=['{plate}']. "
                    f"To draw all the entries from their prior, pass new_plates=['{plate}']."
                )

    def _check_growth(self, msg: dict, old: tuple[int, ...], new: tuple[int, ...]) -> None:
        """Raises unless a site has only gained entries that its prior can give."""
        name, fn = msg["name"], msg["fn"]
        error = ValueError(
            f"Site '{name}' had shape {old} in the fit and now has {new}. Declare that dimension "
            "with a plate, and name it in extend_plates or new_plates."
        )
        if len(old) != len(new) or not self.plates.extended:
            raise error
        auxiliaries = self.outline.auxiliaries.get(name)
        if auxiliaries is None:
            joint = len(list(layers(fn))[-1].event_shape)
        else:
            joint = len(fn.event_shape) if self.redrawn.intersection(auxiliaries) else 0
        declared = {plate.dim - len(fn.event_shape) for plate in plates_around(msg)}
        for dim in range(-len(new), 0):
            if (growth := new[dim] - old[dim]) < 0 or (growth and dim >= -joint):
                raise error
            if growth and dim not in declared:
                self._grown.append((growth, error))
        if auxiliaries is None and element_mask(msg) is False:
            raise ValueError(
                f"Site '{name}' has its density masked out, so there is no prior from which to "
                "draw its further entries. Sample those at a site of their own, given this one."
            )

    def _full_shape(self, msg: dict, shape: tuple[int, ...]) -> tuple[int, ...]:
        """A site's shape without subsampling."""
        full = list(shape)
        for plate in plates_around(msg):
            dim = plate.dim - len(msg["fn"].event_shape)
            if plate.name in self.indices and -dim <= len(full):
                full[dim] = plate.size
        return tuple(full)

    def _data_shape(self, msg: dict) -> tuple[int, ...]:
        """The shape that a draw must span. Data that end at the fitted entries set none."""
        shape = torch.as_tensor(msg["value"]).shape
        for plate in plates_around(msg):
            dim = plate.dim - len(msg["fn"].event_shape)
            if (
                plate.name in self.plates.extended
                and -dim <= len(shape)
                and shape[dim] < plate.size
            ):
                return ()
        return shape

    def _in(self, msg: dict, plates: Collection[str]) -> bool:
        return any(frame.name in plates for frame in msg["cond_indep_stack"])

    def _select(self, msg: dict, value: Tensor) -> Tensor:
        for plate in plates_around(msg):
            if plate.name in self.indices:
                rows = self.indices[plate.name].to(value.device)
                value = value.index_select(plate.dim - len(msg["fn"].event_shape), rows)
        return value

    def _prior_draw(self, msg: dict) -> Tensor:
        if (value := self._draw(msg)) is None:
            raise ValueError(
                f"Site '{msg['name']}' has to be drawn afresh, but {type(msg['fn']).__name__} has "
                "no sampler. Give it a proper distribution, or pass its value."
            )
        return value

    def _draw(self, msg: dict, data_shape: tuple[int, ...] = ()) -> Tensor | None:
        """A draw from a site's distribution, as large as any data. None if there is no sampler."""
        fn = _spanning(without_masks(msg["fn"])[0], data_shape)
        if self.count > 1:
            like = next(iter(self.draws.values()))
            check_memory(
                int(self.count) * 4 * torch.Size((*fn.batch_shape, *fn.event_shape)).numel(),
                like.device,
                f"{self.count:,} draws of site '{msg['name']}'",
                "Ask for fewer draws at a time.",
            )
        try:
            value = fn.v if is_deterministic(msg) else self.layout.draw(fn, reparameterised=False)
        except NotImplementedError:
            return None
        self.drawn.add(msg["name"])
        return value


def _names(option: str, given: object) -> frozenset[str]:
    if isinstance(given, str):
        return frozenset([given])
    if not isinstance(given, Iterable) or isinstance(given, dict):
        raise ValueError(f"{option} must be a list of the names of plates, not {given!r}.")
    return frozenset(given)


def _spanning(fn: Any, shape: tuple[int, ...]) -> Any:
    """A distribution with all the dimensions that it would be broadcast along, against data."""
    if isinstance(fn, Independent):
        base = _spanning(fn.base_dist, shape)
        return fn if base is fn.base_dist else dist.Independent(base, fn.reinterpreted_batch_ndims)
    batch_dims = max(len(shape) - len(fn.event_shape), 0)
    if isinstance(fn, HiddenMarkovModel) and fn.duration is None and shape:
        fn = copy.copy(fn)  # it takes the length of whatever series it is given
        HiddenMarkovModel.__init__(fn, shape[batch_dims], fn.batch_shape, fn.event_shape, False)
    batch_shape = torch.Size(dist.util.broadcast_shape(fn.batch_shape, shape[:batch_dims]))
    return fn if batch_shape == fn.batch_shape else fn.expand(batch_shape)
