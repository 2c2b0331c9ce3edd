"""What the optimizers share: parameter groups that hold distributions."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from .learnable import Learnable, owner

__all__ = ["DistributionOptimizer", "Params"]

Params = nn.Module | Iterable[Learnable | Tensor | tuple[str, Tensor] | dict[str, Any]]

_FORMAT = 2  # a state without a version has format 1


class DistributionOptimizer(Optimizer):
    """An optimizer over `Learnable`s, given alone, in a list or module, or in parameter groups."""

    def __init__(self, params: Params, defaults: dict[str, Any]) -> None:
        self._learnables: list[Learnable] = []
        items = _listed(params)
        groups = items if all(isinstance(item, dict) for item in items) else [{"params": items}]
        super().__init__(groups, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        items = _listed(param_group["params"])
        learnables = [owner(item[1] if _is_named(item) else item) for item in items]
        self._check_group(self.defaults | param_group, learnables)
        params = [
            (item[0], q.coordinates) if _is_named(item) else q.coordinates
            for item, q in zip(items, learnables, strict=True)
        ]
        super().add_param_group(param_group | {"params": params})
        self._learnables += learnables

    def state_dict(self) -> dict[str, Any]:
        """Torch's state and parameter groups, and a format version."""
        return super().state_dict() | {"version": _FORMAT}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes a run that this or an earlier release saved."""
        if (version := state_dict.get("version", 1)) > _FORMAT:
            raise ValueError(f"state_dict has the format version {version}. Upgrade torch_cvvb.")
        super().load_state_dict(state_dict)

    def _check_group(self, group: dict[str, Any], learnables: list[Learnable]) -> None:
        if not 0 <= group["lr"] < math.inf:
            raise ValueError(f"lr must be a finite number that is not negative, not {group['lr']}.")

    def _members(self) -> Iterator[tuple[Learnable, dict[str, Any]]]:
        groups = (group for group in self.param_groups for _ in group["params"])
        return zip(self._learnables, groups, strict=True)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_learnables": self._learnables}


def _is_named(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str)


def _listed(params: Any) -> list[Any]:
    if isinstance(params, nn.Module):
        learnables = [module for module in params.modules() if isinstance(module, Learnable)]
        return learnables or list(params.parameters())  # which `owner` refuses, with advice
    return (
        list(params)
        if isinstance(params, Iterable) and not isinstance(params, Tensor)
        else [params]
    )
