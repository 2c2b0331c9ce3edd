"""Sums over the ranks of a process group, each of which holds some of the rows."""

import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from ...vmap.random_state import reseed
from .sites import Structure

__all__ = ["Shards"]


class RankFailedError(RuntimeError):
    """Another rank has raised an error or died."""


class Shards:
    """The collective operations of one fit. Every rank makes the same calls in the same order.

    Each exchange starts with a flag, so that a rank that fails can tell the others.
    """

    def __init__(self, group: Any) -> None:
        if not isinstance(group, distributed.ProcessGroup):
            raise ValueError(
                "process_group must be a torch.distributed process group that includes this rank, "
                f"such as torch.distributed.group.WORLD, not {group!r}."
            )
        # A group that a posterior kept alive would abort the process at exit, now and then.
        self._group: weakref.ref | None = weakref.ref(group)
        self.size, self.rank, self._seed = group.size(), group.rank(), 0
        on_gpu = distributed.get_backend(group) == "nccl"
        self.device = torch.device("cuda", torch.cuda.current_device()) if on_gpu else "cpu"

    @property
    def group(self) -> Any:
        """The process group."""
        if self._group is None or (group := self._group()) is None:
            raise ValueError(
                "The process_group of this fit is gone. Call fit again with a new one."
            )
        return group

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_group": None}

    def share_seed(self, seed: int | None) -> int:
        """The first rank's seed, or a random one of its: all ranks must make the same draws."""
        self._seed = int(self.gather(int(torch.randint(2**62, ())) if seed is None else seed)[0])
        return self._seed

    def _resynchronise(self) -> None:
        """A model may use random numbers, and more of them on a larger shard."""
        self._seed = (6364136223846793005 * self._seed + 1442695040888963407) % 2**63
        reseed(self._seed)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Turns an exception on this rank into one on every rank."""
        try:
            yield
        except RankFailedError:
            raise
        except BaseException:
            self._signal(failed=True)
            raise
        self._signal(failed=False)

    def sum(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Each tensor's sum over the ranks."""
        self._signal(failed=False)
        flat = torch.cat([t.detach().flatten().to(self.device, torch.float64) for t in tensors])
        self._reduce(flat)
        self._resynchronise()
        parts = flat.split([t.numel() for t in tensors])
        return [part.view(t.shape).to(t) for part, t in zip(parts, tensors, strict=True)]

    def first(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The first rank's tensors."""
        return self.sum([t if self.rank == 0 else torch.zeros_like(t) for t in tensors])

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value of a small Python object."""
        self._signal(failed=False)
        values = [None] * self.size
        distributed.all_gather_object(values, value, group=self.group)
        return values

    def check_sites(self, structure: Structure) -> None:
        """Refuses latent sites that are not the same global ones on every rank."""
        sites, term_plates = structure.sites, structure.term_plates
        shapes = {name: tuple(site.start.shape) for name, site in sites.items()}
        shapes |= {name: () for name in structure.term_shapes if name not in sites}
        data = [
            name
            for name in structure.term_shapes
            if name not in sites and name not in structure.factors
        ]
        rows = {plate.name for name in data for plate in term_plates[name]}
        for other in self.gather(shapes):
            for name in shapes | other:
                in_rows = name in sites and any(p.name in rows for p in sites[name].plates)
                if in_rows or shapes.get(name) != other.get(name):
                    raise ValueError(
                        f"Site '{name}' belongs to the rows of a shard, or differs between ranks. "
                        "With a process_group, every rank needs the same sites, and all latent "
                        "sites must be outside the plates of the data."
                    )

    def prior_terms(self, structure: Structure, totals: dict[str, Tensor]) -> set[str]:
        """The terms that every rank holds a copy of: those with equal totals at common draws."""
        sites, term_plates = structure.sites, structure.term_plates
        latent_plates = {plate.name for site in sites.values() for plate in site.plates}
        mine = {name: total.nan_to_num().cpu() for name, total in totals.items()}
        everyone = self.gather(mine)
        copies = {
            name
            for name in totals
            if name not in sites
            and all(plate.name in latent_plates for plate in term_plates[name])
            and all(other[name].allclose(everyone[0][name], rtol=1e-6) for other in everyone)
        }
        for name in sorted(copies - set(structure.factors)) if self.size > 1 else ():
            warnings.warn(
                f"The observed site '{name}' is the same on every rank and in no plate of rows, "
                "so it counts once, like a prior. If it is data, put it in a plate.",
                stacklevel=2,
            )
        return copies | set(sites)

    def _signal(self, failed: bool) -> None:
        flag = torch.tensor([float(failed)], device=self.device)
        try:
            self._reduce(flag)
        except RankFailedError:
            if not failed:  # otherwise this rank's own error says more
                raise
        if flag.item() and not failed:
            raise RankFailedError("fit failed on another rank of the process group: see its error.")

    def _reduce(self, tensor: Tensor) -> None:
        try:
            distributed.all_reduce(tensor, group=self.group)
        except RuntimeError as error:
            raise RankFailedError("fit lost contact with another rank of its group.") from error
