"""Checkpoints that are written whole or not at all, and are checked when they are read."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

__all__ = ["CheckpointError", "load_checkpoint", "save_checkpoint"]

FORMAT = 2
# What the earlier formats meant by the settings that they lacked.
IMPLIED = {1: {"method": "elbo"}, FORMAT: {}}


class CheckpointError(ValueError):
    """The run cannot be resumed, for the reason given."""


def save_checkpoint(path: Path, settings: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    """Replaces the file at `path`. A crash on the way leaves the earlier one as it was."""
    content = {"settings": dict(settings), "state": dict(state)}
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            torch.save({"format": FORMAT, "digest": _digest(content), "content": content}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_checkpoint(path: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The state saved at `path`, if it is intact and was saved with the same `settings`."""
    if not path.is_file():
        raise CheckpointError(f"There is no checkpoint at {path}. Start without --resume.")
    damaged = f"{path} is damaged, or is not a checkpoint of this script."
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # What torch raises depends on where the damage is.
        raise CheckpointError(damaged) from error
    if not isinstance(saved, dict) or "format" not in saved:
        raise CheckpointError(damaged)
    if saved["format"] not in list(IMPLIED):
        raise CheckpointError(
            f"{path} has format {saved['format']}; this script reads 1 to {FORMAT}."
        )
    if saved.get("digest") != _digest(saved.get("content")):
        raise CheckpointError(damaged)

    before = IMPLIED[saved["format"]] | saved["content"]["settings"]
    changes = [
        f"{name} was {before.get(name)} and is now {value}"
        for name, value in settings.items()
        if before.get(name) != value
    ]
    if changes:
        raise CheckpointError(f"{path} is from another run: {'; '.join(changes)}.")
    return saved["content"]["state"]


def _digest(value: Any) -> str:
    """A hash of nested values. torch.load itself does not notice a changed byte in a tensor."""
    if isinstance(value, Tensor):
        content = value.numpy(force=True).tobytes()
    elif isinstance(value, Mapping):
        content = _digest(list(value.items())).encode()
    elif isinstance(value, list | tuple):
        content = " ".join(map(_digest, value)).encode()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()
