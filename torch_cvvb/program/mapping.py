"""Maps a Pyro program over draws, and leaves Pyro's global state as it was."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import pyro
from torch.distributions import Distribution

from ..lock import exclusive
from ..private import validates
from ..vmap import mapper
from .private import handler_stack, plate_stack

__all__ = ["Mapper", "validation"]


class Mapper(mapper.Mapper):
    """A mapper that also sets Pyro's validation, and restores its stacks after a failed pass."""

    def _validation(self, enabled: bool) -> AbstractContextManager:
        return validation(enabled)

    @contextmanager
    def _attempting(self) -> Iterator[None]:
        """Removes what a failed pass leaves behind, such as a sequential plate stopped midway."""
        handlers, plates = list(handler_stack()), list(plate_stack())
        try:
            yield
        finally:
            handler_stack()[:] = handlers
            plate_stack()[:] = plates


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Sets validation for a while. Pyro's own context would overwrite torch's switch."""
    with exclusive:
        torch_switch = validates()
        try:
            with pyro.validation_enabled(enabled):
                yield
        finally:
            Distribution.set_default_validate_args(torch_switch)
