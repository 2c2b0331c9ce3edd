"""The file that a posterior is saved in."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..program.model.sites import Site, Tensors
from .atomic import replacing

__all__ = ["check_sites", "match_parameters", "read", "signature", "write"]

# Raise this with any change to what is saved, migrate older files in `read`, and add a fixture.
FORMAT_VERSION = 3
_FORMAT = "torch_cvvb.Posterior"
_KEYS = ("sites", "plan", "tensors", "parameters", "diagnostics", "history", "problem", "advice")
# The keys that each version added, with the values that they take in a file older than that.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"summed": [], "errors": {}, "correction": None},
    3: {"fingerprint": None, "divergences": 0, "convergence": {}},
}
# The keys of "diagnostics" that version 3 renamed.
_RENAMED = {"culprit": "fault", "blurred": "lost_to_rounding"}


def write(path: str | os.PathLike, record: dict[str, Any]) -> None:
    """Saves a record in the current format. ``path`` never holds half a file."""
    record = {"format": _FORMAT, "format_version": FORMAT_VERSION, **_plain(record)}
    with replacing(Path(path).resolve()) as file:
        torch.save(record, file)


def read(path: str | os.PathLike) -> dict[str, Any]:
    """The record in a file, in the current format."""
    with open(path, "rb") as file:
        try:
            record = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises all sorts, depending on where the damage is
            raise ValueError(
                f"The file '{path}' is truncated or damaged, or is not a saved posterior. "
                "Restore it from a copy, or fit and save again."
            ) from error
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"The file '{path}' is not a posterior saved by Posterior.save.")
    version = record.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"The file '{path}' has format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade torch_cvvb."
        )
    if version in (1, *_ADDED):
        for since, defaults in _ADDED.items():
            record = copy.deepcopy(defaults) | record if version < since else record
        if record.keys() >= set(_KEYS).union(*_ADDED.values()):
            figures = {_RENAMED.get(key, key): x for key, x in record["diagnostics"].items()}
            return record | {"diagnostics": figures}
    raise ValueError(f"The file '{path}' is damaged: parts of the posterior are missing.")


def signature(site: Site) -> dict[str, Any]:
    """What must agree between a saved site and a model's: its shape and its kind of support."""
    support = site.support
    low, high = hasattr(support, "lower_bound"), hasattr(support, "upper_bound")
    if low or high:
        kind = "interval" if low and high else "bounded below" if low else "bounded above"
        kind = f"integer {kind}" if site.discrete else kind
    else:
        kind = type(support).__name__.strip("_").lower()
    return {"shape": [*site.batch_shape, *site.event_shape], "support": kind}


def check_sites(path: str | os.PathLike, saved: dict[str, Any], found: dict[str, Any]) -> None:
    """Raises unless the file and the model describe the same sites."""
    for name in saved | found:
        if saved.get(name) != found.get(name):
            raise ValueError(
                f"The file '{path}' belongs to another model: '{name}' is "
                f"{saved.get(name, 'missing')} in the file and {found.get(name, 'missing')} in the "
                "model. Pass the model and the arguments that were fitted."
            )


def match_parameters(record: dict[str, Any], leaves: Tensors) -> Tensors:
    """The saved parameters, under the keys that the model's parameters have now.

    Where modules gave several parameters one name, version 1 learned and saved only the last.
    """
    saved = dict(record["parameters"])
    for key in leaves if record["format_version"] == 1 else ():
        name, _, place = key.rpartition("#")
        if key not in saved and name in saved and place.isdigit():
            before = name if place == "2" else f"{name}#{int(place) - 1}"
            saved[key], saved[before] = saved[before], leaves[before].detach()
    return saved


def _plain(value: Any) -> Any:
    """The same data in the types that ``torch.load(weights_only=True)`` accepts."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().as_subclass(torch.Tensor).clone()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        return "".join(value)  # str() of an enum's member is its name
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    raise ValueError(f"{value!r} cannot be saved. If it is a site's name, make that a string.")
