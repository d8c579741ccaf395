"""Compile the C files of this folder once, keep the result in the user's cache, and call into it."""

import contextlib
import ctypes
import hashlib
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from somtab.model.fast import cpu
from somtab.storage.local import cache_folder

SWITCH = "SOMTAB_NATIVE"
"""The environment variable that, set to 0, turns the kernels off."""
FLAGS = ("-O2", "-mavx2", "-mfma", "-fno-math-errno", "-fopenmp", "-fvisibility=hidden", "-shared", "-fPIC")
WIDE_FLAGS = ("-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl")
SHARE = 2**19
"""Multiplications that are worth another thread."""
_NUMBERS = frozenset([int, bool, float])

enabled = os.environ.get(SWITCH) != "0"


def obstacle() -> str | None:
    """Why the kernels do not run in this process, or None if they do. The first call may compile them."""
    if not enabled:
        return f"{SWITCH}=0"
    library = _library()
    return library if isinstance(library, str) else None


def has(name: str) -> bool:
    """Whether the kernels run, and the compiler could build this one."""
    return obstacle() is None and hasattr(_library(), name)


def takes(tensor: Tensor) -> bool:
    """Whether work on this tensor may go to the kernels."""
    return (
        tensor.is_cpu
        and tensor.dtype is torch.float32
        and tensor.numel() > 0
        and not torch.is_autocast_enabled("cpu")
        and not torch.compiler.is_compiling()
        and obstacle() is None
    )


def shares(count: int, multiplications: int) -> int:
    """Into how many shares to cut `count` items. It follows from sizes and threads, so a resumed run rounds alike."""
    return max(min(torch.get_num_threads(), count, multiplications // SHARE), 1)


def call(name: str, shares: int, *fields: Tensor | int | float | None) -> None:
    """Run a kernel. `fields` are those of its struct, in order."""
    values = [0 if f is None else f if type(f) in _NUMBERS else f.data_ptr() for f in fields]  # type: ignore[union-attr]
    layout = "".join(["d" if type(value) is float else "q" for value in values])
    if getattr(_library(), name)(struct.pack(layout, *values), ctypes.c_long(shares)):
        raise MemoryError(f"the kernel '{name}' found no memory to work in.")


@cache
def _library() -> ctypes.CDLL | str:
    """The loaded kernels, or the reason that there are none."""
    if sys.platform != "linux" or not cpu.has_avx():
        return "the C kernels need Linux and AVX2"
    files = sorted(Path(__file__).parent.glob("*.[ch]"))
    flags: tuple[str, ...] = FLAGS + WIDE_FLAGS if cpu.has_avx512() else FLAGS
    if cpu.has_integer_dots():
        flags += ("-mavx512vnni",)
    digest = hashlib.sha256(repr(flags).encode() + b"".join(file.read_bytes() for file in files)).hexdigest()
    folder = cache_folder() / "kernels"
    if _forbids_code(folder):
        return f"{folder} is mounted noexec: set SOMTAB_CACHE to a folder from which code may run"
    for kept in folder.glob(f"{digest[:16]}-*.so"):
        with contextlib.suppress(OSError):  # It is unreadable, or built for another system that shares this home.
            if kept.name == _name(digest, kept.read_bytes()):  # Loading a damaged library would kill the process.
                return ctypes.CDLL(str(kept))
    compiler = shlex.split(os.environ.get("CC") or "gcc")
    if not shutil.which(compiler[0]):
        return "install gcc for the faster C kernels"
    with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
        built = Path(scratch) / "kernels.so"
        command = [*compiler, *flags, *(str(file) for file in files if file.suffix == ".c"), "-lm", "-o", str(built)]
        try:
            failure, advice = "build", "Set CC to a working gcc, or"
            subprocess.run(command, check=True, capture_output=True, text=True, timeout=300)
            failure, advice = "load", "Set SOMTAB_CACHE to a writable folder from which code may run, or"
            return ctypes.CDLL(str(_keep(built, folder / _name(digest, built.read_bytes()))))
        except (OSError, subprocess.SubprocessError) as error:
            detail = str(getattr(error, "stderr", None) or error).strip().splitlines()[0]
    reason = f"the C kernels did not {failure}: {detail}"
    warnings.warn(f"{reason}. Plain torch runs instead, more slowly. {advice} {SWITCH}=0.", stacklevel=1)
    return reason


def _forbids_code(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return bool(os.statvfs(nearest).f_flag & os.ST_NOEXEC)


def _name(digest: str, content: bytes) -> str:
    return f"{digest[:16]}-{hashlib.sha256(content).hexdigest()[:16]}.so"


def _keep(built: Path, kept: Path) -> Path:
    """Put the library in the cache in one step. Where the cache is read-only, each process uses its own build."""
    partial = kept.with_suffix(f".{built.parent.name}")
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(built, partial)
        return partial.replace(kept)
    except OSError:
        return built
