"""Compiles kernels.cpp, once for each machine, and loads it."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import torch

from .errors import CannotFuseError

__all__ = ["kernels"]

_SOURCE = Path(__file__).with_name("kernels.cpp")
# Not -ffast-math: infinities and NaNs have to come out as they do in torch.
_FLAGS = "-std=c++17 -O3 -shared -fPIC -fno-math-errno -fno-trapping-math -fopenmp-simd"
# Named, and not -march=native, since machines of several kinds may share one home directory.
_VECTORS = {
    "AVX2": "-mavx2 -mfma",
    "AVX512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512",
}
_PATIENCE = 120  # seconds

_loaded: dict[tuple[str, ...], Any] = {}  # for each compiler, the function or why there is none


def kernels(compiling: Callable[[], AbstractContextManager]) -> Callable[..., int]:
    """The function ``run`` of kernels.cpp. A compilation runs in the given context.

    Raises:
        CannotFuseError: If the kernels cannot be had on this machine.
    """
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["c++", "g++", "clang++"]
    commands = (tuple(shlex.split(name)) for name in names)
    compiler = next((command for command in commands if shutil.which(command[0])), None)
    if compiler is None:
        raise CannotFuseError("there is no C++ compiler (the variable CXX can name one)")
    if compiler not in _loaded:
        try:
            _loaded[compiler] = _load(compiler, compiling)
        except (OSError, subprocess.SubprocessError) as error:
            _loaded[compiler] = f"the C++ compiler {compiler[0]} failed ({type(error).__name__})"
    if isinstance(found := _loaded[compiler], str):
        raise CannotFuseError(found)
    return found


def _load(compiler: tuple[str, ...], compiling: Callable[[], AbstractContextManager]) -> Any:
    vectors = _VECTORS.get(torch.backends.cpu.get_cpu_capability(), "")
    command = [*compiler, *_FLAGS.split(), *vectors.split()]
    recipe = repr((command, platform.system(), platform.machine(), _SOURCE.read_bytes()))
    stem, cache = f"kernels-{_digest(recipe.encode())}", _cache()
    for path in cache.glob(f"{stem}-*.so") if cache else ():
        with suppress(OSError):
            if path.name == _name(stem, path):  # loading a damaged file may kill the process
                return _open(path)
    cache = cache if cache and os.access(cache, os.W_OK) else None
    with compiling(), tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as folder:
        built = Path(folder) / f"{stem}.so"
        arguments = [*command, str(_SOURCE), "-o", str(built)]
        subprocess.run(arguments, check=True, capture_output=True, timeout=_PATIENCE)
        # A rename, so that another process never sees half a file.
        return _open(built if cache is None else built.replace(cache / _name(stem, built)))


def _name(stem: str, library: Path) -> str:
    return f"{stem}-{_digest(library.read_bytes())}.so"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _cache() -> Path | None:
    """The user's folder for the compiled kernels, if there can be one."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_cvvb"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _open(path: Path) -> Any:
    run = ctypes.CDLL(str(path)).run
    run.argtypes, run.restype = [ctypes.c_void_p, *[ctypes.c_int64] * 3], ctypes.c_int
    return run
