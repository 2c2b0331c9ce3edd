"""Compiles kernels.cpp, once for each machine, and loads it."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import torch

from .assembly import SHARED_SIZES
from .errors import CannotFuseError

__all__ = ["kernels"]

_SOURCE = Path(__file__).with_name("kernels.cpp")
# Not -ffast-math: infinities and NaNs have to come out as they do in torch.
_FLAGS = "-std=c++17 -O2 -shared -fno-math-errno -fno-trapping-math -fno-strict-aliasing"
_FLAGS += " -fopenmp-simd -fno-exceptions -Wno-psabi"
# Python does not search PATH for the DLLs of MinGW's runtime. There is no AVX there, since GCC
# does not align the stack for it.
_WINDOWS = "-static"
# Named, and not -march=native, since machines of several kinds may share one home directory.
_VECTORS = {
    "AVX2": "-mavx2 -mfma",
    "AVX512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512",
}
_PATIENCE = 120  # seconds
_RETRY = 24 * 3600  # seconds, after which a compiler that has failed is tried again

Compiling = Callable[[], AbstractContextManager]

_loaded: dict[str, Any] = {}  # for each value of CXX, the function or why there is none


def kernels(compiling: Compiling) -> Callable[..., int]:
    """The function ``run`` of kernels.cpp. A compilation runs in the given context.

    Raises:
        CannotFuseError: If the kernels cannot be had on this machine.
    """
    if (named := os.environ.get("CXX", "").strip()) not in _loaded:
        try:
            _loaded[named] = _load(_command(named), compiling)
        except CannotFuseError as error:
            _loaded[named] = str(error)
        except OSError as error:
            _loaded[named] = f"the C++ compiler's output cannot be used ({error})"
    if isinstance(found := _loaded[named], str):
        raise CannotFuseError(found)
    return found


def _command(named: str) -> list[str]:
    for name in [named] if named else ["c++", "g++", "clang++"]:
        with suppress(ValueError):  # a quotation is not closed
            words = [name] if shutil.which(name) else _split(name)
            if Path(words[0]).stem.lower() in ("cl", "clang-cl"):
                raise CannotFuseError("the C++ compiler must take GCC's options, as MSVC does not")
            if shutil.which(words[0]):
                vectors = _VECTORS.get(torch.backends.cpu.get_cpu_capability(), "")
                system = _WINDOWS if sys.platform == "win32" else f"-fPIC {vectors}"
                return [*words, *_FLAGS.split(), *system.split()]
    raise CannotFuseError("there is no C++ compiler (the variable CXX can name one)")


def _split(command: str) -> list[str]:
    """On Windows a backslash is a part of a path, and escapes nothing."""
    return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)


def _load(command: list[str], compiling: Compiling) -> Any:
    sources = [path.read_bytes() for path in (_SOURCE, *sorted(_SOURCE.parent.glob("*.h")))]
    recipe = repr((command, platform.system(), platform.machine(), sources))
    stem, cache = f"kernels-{_digest(recipe.encode())}", _cache()
    for path in cache.glob(f"{stem}-*{_suffix()}") if cache else ():
        with suppress(OSError):
            if path.name == _name(stem, path):  # loading a damaged file may kill the process
                return _open_anywhere(path)
    failure = cache and cache / f"{stem}.failed"
    message = f"the C++ compiler {command[0]} failed"
    if failure and failure.exists() and abs(time.time() - failure.stat().st_mtime) < _RETRY:
        raise CannotFuseError(f"{message} (delete {failure} to try again)")
    cache = cache if cache and os.access(cache, os.W_OK) else None
    with compiling(), tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as folder:
        built = Path(folder) / f"{stem}{_suffix()}"
        arguments = [*command, str(_SOURCE), "-o", str(built)]
        try:
            subprocess.run(arguments, check=True, capture_output=True, timeout=_PATIENCE)
        except subprocess.CalledProcessError as error:
            # Without its tools a Mac has a c++ that only offers to install them, in a window.
            if failure and error.returncode > 0:  # and so was not killed
                with suppress(OSError):
                    failure.write_bytes(error.stderr)
            raise CannotFuseError(message) from error
        except subprocess.TimeoutExpired as error:
            raise CannotFuseError(f"{message} to finish") from error
        if cache is not None:
            with suppress(OSError):  # a rename, so that another process never sees half a file
                built = built.replace(cache / _name(stem, built))
        return _open_anywhere(built)


def _suffix() -> str:
    return ".dll" if sys.platform == "win32" else ".so"


def _name(stem: str, library: Path) -> str:
    return f"{stem}-{_digest(library.read_bytes())}{_suffix()}"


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


def _open_anywhere(path: Path) -> Any:
    """Opens a library or, since its folder may be mounted ``noexec``, a temporary copy."""
    with suppress(OSError):
        return _open(path)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _open(Path(shutil.copy(path, folder)))


def _open(path: Path) -> Any:
    library, integer, pointer = ctypes.CDLL(str(path)), ctypes.c_int64, ctypes.c_void_p
    library.shared_size.argtypes, library.shared_size.restype = [integer], integer
    sizes = tuple(map(library.shared_size, range(len(SHARED_SIZES))))
    if sizes != SHARED_SIZES:
        raise AssertionError(f"kernels.cpp has the sizes {sizes}, and Python {SHARED_SIZES}.")
    library.run.argtypes = [pointer, integer, integer, integer, pointer, integer]
    return library.run
