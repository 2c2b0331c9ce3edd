"""Turns draws into what users see: the sites' values and the log likelihood of each observation."""

from collections.abc import Callable, Collection, Mapping

import torch
from pyro.distributions.util import broadcast_shape, scale_and_mask
from torch import Tensor

from ...vmap.random_state import seeded
from ..masks import element_mask
from .replay import Replay
from .runner import Runner
from .sites import Plate, Tensors
from .summed_replay import SummedReplay

__all__ = [
    "counted_entries",
    "log_likelihood",
    "observed_sites",
    "plate_dims",
    "site_values",
    "with_labels",
]

# For a site and a subsampled plate, the dimension of the value along which the plate runs.
PlateDims = dict[tuple[str, str], int]


def with_labels(model: Runner, draws: Tensors, params: Tensors | None = None) -> Tensors:
    """The draws, and for each an exact draw of the summed-out sites, which are called labels."""
    summed = model.structure.summed
    if not summed or next(iter(summed)) in draws:
        return draws

    def places(run: SummedReplay) -> Tensors:  # as indices: a sweep would average floats
        return {name: summed[name].place_of(x) for name, x in run.labels().items()}

    labels = model.read(draws, places, model.locate_term, params=params)
    return draws | {name: summed[name].options[x] for name, x in labels.items()}


def site_values(
    model: Runner, draws: Tensors, params: Tensors, deterministic: bool | Collection[str] = True
) -> Tensors:
    """The values of the latent sites, and of all, none or the named deterministic ones.

    The model is run only if they need it.
    """
    draws, latent = with_labels(model, draws, params), model.structure.latent
    order = model.structure.order
    wanted = set(order if deterministic is True else deterministic or ())
    names = [name for name in order if name in latent or name in wanted]
    values = {
        name: site.constrain(draws[name])[0]
        for name, site in latent.items()
        if not (site.moving and site.dependent)
    }
    if rest := [name for name in names if name not in values]:
        first = {name: x[0] for name, x in draws.items()}
        dims = plate_dims(
            lambda batches: model.run(first, batches, score=False, params=params).messages,
            rest,
            model.structure.subsampled,
            model.device,
        )
        values |= model.read(
            draws,
            lambda run: {name: run.values[name] for name in rest},
            lambda name, _, plate: dims.get((name, plate.name)),
            score=False,
            params=params,
        )
    return {name: values[name] for name in names}


def observed_sites(model: Runner) -> list[str]:
    """The sites that have a likelihood: the observations, or failing those the factors."""
    structure = model.structure
    hidden = {*structure.order, *structure.factors}
    terms = {*structure.term_shapes, *structure.summation.parents}
    names = [name for name in structure.term_plates if name in terms]
    return [n for n in names if n not in hidden] or [n for n in names if n in structure.factors]


def log_likelihood(model: Runner, draws: Tensors, params: Tensors) -> Tensors:
    """Each observation's log density, unscaled, and zero where it is masked."""
    names = observed_sites(model)

    def pointwise(run: Replay) -> Tensors:
        if isinstance(run, SummedReplay):
            return run.left_out(names)
        sites = (run.messages[name] for name in names)
        return {s["name"]: scale_and_mask(run.log_likelihood(s), mask=s["mask"]) for s in sites}

    summing = bool(model.structure.summed)
    return model.read(draws, pointwise, model.locate_term, score=summing, params=params)


def counted_entries(
    model: Runner, names: list[str], draws: Tensors, params: Tensors | None
) -> tuple[Tensors, Tensors]:
    """These sites' values, and for each element whether it is unmasked."""
    event_dims = model.structure.event_dims

    def both(run: Replay) -> Tensors:
        found = {}
        for name in names:
            msg = run.messages[name]
            mask = torch.as_tensor(element_mask(msg), device=msg["value"].device)
            own = msg["fn"].batch_shape + msg["fn"].event_shape
            shape = broadcast_shape(own, msg["value"].shape, mask.shape)
            found["v" + name], found["m" + name] = msg["value"].expand(shape), mask.expand(shape)
        return found

    def locate(key: str, value: Tensor, plate: Plate) -> int | None:
        dim = model.locate_term(key[1:], value, plate)
        return None if dim is None else dim - event_dims[key[1:]]

    found = model.read(with_labels(model, draws, params), both, locate, score=False, params=params)
    return {n: found["v" + n] for n in names}, {n: found["m" + n] for n in names}


def plate_dims(
    run: Callable[[Tensors], Mapping[str, dict]],
    names: list[str],
    plates: Mapping[str, Plate],
    device: torch.device,
) -> PlateDims:
    """Where subsampled plates run in these sites' values, given a run that returns its messages.

    ``pyro.deterministic`` by default declares no batch dimension. The plate then runs along the
    dimension that is shifted cyclically when the plate's indices are.
    """
    if not plates:
        return {}
    # Rows from all over a plate are less likely to be equal than its first ones are.
    strided = {
        name: torch.arange(plate.batch, device=device) * (plate.size // plate.batch)
        for name, plate in plates.items()
    }

    def messages(batches: Tensors) -> Mapping[str, dict]:
        with seeded(0), torch.no_grad():
            return run(batches)

    sites, dims = messages(strided), PlateDims()
    for plate in plates.values():
        rotated = messages(strided | {plate.name: strided[plate.name].roll(1)})
        for name in names:
            if (dim := _plate_dim(sites[name], rotated[name]["value"], plate)) is not None:
                dims[name, plate.name] = dim
    return dims


def _plate_dim(site: dict, rotated: Tensor, plate: Plate) -> int | None:
    value, declared = site["value"], plate.dim - len(site["fn"].event_shape)
    inside = any(frame.name == plate.name for frame in site["cond_indep_stack"])
    dims = [dim for dim in range(-value.dim(), 0) if value.size(dim) == plate.batch]
    if inside and declared in dims:
        return declared
    if plate.batch == 1:  # a shift of one index shows nothing
        return (plate.dim if plate.dim in dims else dims[0]) if inside and dims else None

    def same(other: Tensor) -> bool:  # up to rounding
        largest = float(value.double().nan_to_num(0, 0, 0).abs().max()) if value.numel() else 0.0
        return other.double().allclose(rotated.double(), 0, 1e-5 * largest, equal_nan=True)

    rotating = [dim for dim in dims if same(value.roll(1, dim))]
    if same(value):  # it is a reduction over the batch, or a constant broadcast along it
        dims = rotating if inside else []
    elif rotating:
        dims = rotating
    return plate.dim if plate.dim in dims else next(iter(dims), None)
