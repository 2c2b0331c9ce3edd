"""The progress bar of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from tqdm.auto import tqdm

__all__ = ["Progress"]


class Progress:
    """Counts the steps of the fit and then the chains' trajectories, or else shows nothing."""

    def __init__(self, shown: bool) -> None:
        layout = "{desc}: step {n} [{elapsed}{postfix}]"
        self._bar = tqdm(desc="fit", bar_format=layout) if shown else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def family(self, name: str) -> None:
        """Names the family."""
        if self._bar is not None:
            self._bar.set_description_str(f"fit ({name})", refresh=False)

    def phase(self, text: str) -> None:
        """Says at once what is being done."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Shows for a while that the model is being compiled."""
        before = self._bar.postfix if self._bar is not None else ""
        self.phase("compiling")
        yield
        self.phase(str(before or ""))

    def tick(self, text: str | None = None) -> None:
        """Counts a step."""
        if self._bar is not None:
            if text is not None:
                self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
