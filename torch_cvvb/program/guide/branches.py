"""Enumerates a guide's sites: in parallel within a run, and sequentially over several runs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from pyro.poutine.enum_messenger import enumerate_site
from torch import Tensor

from ..enumeration import Enumerator

__all__ = ["Branches", "is_repeat", "is_summed", "label_of"]

Site = Mapping[str, Any]


class Branches(Enumerator):
    """Takes a guide down every branch of its sequentially enumerated sites, one in each run.

    Together the runs are one particle. A site before the fork is drawn once and then repeated, and
    one after it is a different site on each branch, with a label of its own.

    Arguments:
        first_available_dim: ``-1 - max_plate_nesting``.
        buffers: The context in which to draw a site that asks for ``num_samples``.

    Attributes:
        forks: The number of values of each sequential site met so far, by label.
    """

    def __init__(
        self, first_available_dim: int, buffers: Callable[[], AbstractContextManager]
    ) -> None:
        super().__init__(first_available_dim)
        self.buffers = buffers
        self.forks: dict[str, int] = {}
        self._pending: list[tuple[int, ...]] = [()]
        self._path: tuple[int, ...] = ()
        self._depth = 0
        self._values: dict[str, Any] = {}
        self._options: dict[str, Tensor] = {}

    def runs(self) -> Iterator[None]:
        """Yields before each run, until the runs have found no more branches."""
        while self._pending:
            self._path, self._depth = self._pending.pop(), 0
            yield

    def _pyro_sample(self, msg: Any) -> None:
        infer = msg["infer"]
        with self.buffers() if infer.get("num_samples") else nullcontext():
            super()._pyro_sample(msg)
            if infer.get("enumerate") == "sequential" and not (msg["is_observed"] or msg["done"]):
                msg["value"], msg["done"] = self._fork(msg), True
        if self._depth:
            infer["_label"] = self._label(msg)
        if label_of(msg) in self._values:
            msg["value"], msg["done"], infer["_repeat"] = self._values[label_of(msg)], True, True

    def _pyro_post_sample(self, msg: Any) -> None:
        super()._pyro_post_sample(msg)
        self._values[label_of(msg)] = msg["value"]

    def _fork(self, msg: Any) -> Tensor:
        label = self._label(msg)
        if label not in self._options:
            options = self._options[label] = enumerate_site(msg)
            self._pending += [(*self._path, i) for i in range(len(options) - 1, 0, -1)]
            self._path += (0,)
        self._depth += 1
        self.forks[self._label(msg)] = len(self._options[label])
        return self._options[label][self._path[self._depth - 1]]

    def _label(self, msg: Site) -> str:
        return "@".join([msg["name"], *map(str, self._path[: self._depth])])


def label_of(site: Site) -> str:
    """The site's name, followed by the values that were taken at the forks above it."""
    return site["infer"].get("_label", site["name"])


def is_repeat(site: Site) -> bool:
    """Whether the guide has set this site already, on an earlier branch."""
    return "_repeat" in site["infer"]


def is_summed(site: Site) -> bool:
    """Whether a guide's site takes every value in its support, and so is not random."""
    infer = site["infer"]
    marked = "_enumerate_dim" in infer or infer.get("enumerate") == "sequential"
    return marked and not site["is_observed"] and infer.get("num_samples") is None
