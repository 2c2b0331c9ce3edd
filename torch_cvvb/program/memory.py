"""How much memory is left, so that a result that cannot fit is refused before it is built."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

import torch

__all__ = ["available_memory", "check_memory"]

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_TRIVIAL = 2**24  # bytes: not worth asking the system about


def available_memory(device: torch.device) -> float:
    """The bytes that this process can still get. Infinite if the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, KeyError):  # the rest is known on Linux only
        system, own = _sizes("/proc/meminfo"), _sizes("/proc/self/status")
        limits = [system["MemAvailable"] + system["SwapFree"]]
        for path in _CGROUP_LIMITS:
            with suppress(OSError, ValueError):
                limits.append(int(Path(path).read_text()) - own["VmRSS"])
        if found := re.search(r"Max address space +(\d+)", Path("/proc/self/limits").read_text()):
            limits.append(int(found[1]) - own["VmSize"])
    return max(0, min(limits))


def check_memory(needed: int, device: torch.device, what: str, advice: str) -> None:
    """Raises a ``ValueError`` that begins with ``what``, unless ``needed`` bytes are available."""
    if needed > _TRIVIAL and needed > (available := available_memory(device)):
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB of memory "
            f"are available. {advice}"
        )


def _sizes(path: str) -> dict[str, int]:
    lines = re.findall(r"^(\w+):\s+(\d+) kB", Path(path).read_text(), re.MULTILINE)
    return {name: 1024 * int(size) for name, size in lines}
