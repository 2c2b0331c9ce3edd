"""Reads data and reference moments from a clone of github.com/stan-dev/posteriordb."""

import json
import math
import sys
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import models
import torch
from torch import Tensor

# For each site, the mean and the standard deviation of each entry in the reference draws.
Reference = dict[str, tuple[Tensor, Tensor]]

ARRIVED = 0.25  # a fit has arrived when both of its errors are less


class Posteriors:
    """The models of ``models.py``, on the data of one clone."""

    def __init__(self, clone: Path | None) -> None:
        if clone is None or not (clone / "posterior_database").is_dir():
            sys.exit(
                "Clone https://github.com/stan-dev/posteriordb, and name the clone with "
                "--posteriordb or the variable POSTERIORDB."
                + (f" There is no posterior_database in {clone}." if clone else "")
            )
        self.clone, self._root = clone, clone / "posterior_database"

    def load(self, name: str) -> tuple[models.Model, models.Data, Reference]:
        """The model, its data in the default dtype, and its reference, which may be empty."""
        build, title = (models.REFERENCE | models.UNREFEREED | models.HARD)[name]
        data_set, refereed, _ = title.partition("-")
        data = self._data(data_set)
        return build(data), data, self._reference(title) if refereed else {}

    def _data(self, name: str) -> models.Data:
        packed = zipfile.Path(self._root / "data" / "data" / f"{name}.json.zip", f"{name}.json")
        dtype = torch.get_default_dtype()
        fields = json.loads(packed.read_text()).items()
        return {key: torch.tensor(x, dtype=dtype) if type(x) is list else x for key, x in fields}

    def _reference(self, title: str) -> Reference:
        first, second = (self._moment(title, kind) for kind in ("mean_value", "mean_squared_value"))
        return {site: (mean, (second[site] - mean**2).sqrt()) for site, mean in first.items()}

    def _moment(self, title: str, kind: str) -> dict[str, Tensor]:
        folder = self._root / "reference_posteriors" / "summary_statistics" / kind / kind
        table = json.loads((folder / f"{title}.json").read_text())
        by_site: dict[str, list[Any]] = defaultdict(list)
        for entry, value in zip(table["names"], table[kind], strict=True):
            by_site[entry.partition("[")[0]].append(value)
        return {site: torch.tensor(x, dtype=torch.float64) for site, x in by_site.items()}


def errors(draws: dict[str, Tensor], reference: Reference) -> tuple[float, float]:
    """The worst entry's error in the mean, in reference sds, and in the logarithm of the sd."""
    table = torch.column_stack([draws[site].reshape(len(draws[site]), -1) for site in reference])
    found_sd, found_mean = torch.std_mean(table.detach().double(), 0)
    mean, sd = (torch.cat(moment) for moment in zip(*reference.values(), strict=True))
    gaps = torch.stack([(found_mean - mean) / sd, found_sd.log() - sd.log()]).abs()
    in_mean, in_sd = gaps.masked_fill(gaps.isnan(), math.inf).amax(1).tolist()
    return in_mean, in_sd
