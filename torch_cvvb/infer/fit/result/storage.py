"""The file that a posterior is saved in."""

import os
import uuid
from pathlib import Path
from typing import Any

import torch

from ...program.sites import Site

__all__ = ["check_sites", "read", "signature", "write"]

# Raise this with any change to what is saved, migrate older files in `read`, and add a fixture.
FORMAT_VERSION = 1
_FORMAT = "torch_cvvb.Posterior"
_KEYS = ("sites", "plan", "tensors", "parameters", "diagnostics", "history", "problem", "advice")


def write(path: str | os.PathLike, record: dict[str, Any]) -> None:
    """Writes beside ``path`` and then renames, so that it never holds half a file."""
    path = Path(path).resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        with temporary.open("xb") as file:
            torch.save({"format": _FORMAT, "format_version": FORMAT_VERSION, **record}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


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
    if version != FORMAT_VERSION or any(key not in record for key in _KEYS):
        raise ValueError(f"The file '{path}' is damaged: parts of the posterior are missing.")
    return record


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
