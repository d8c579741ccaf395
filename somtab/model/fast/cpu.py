"""What this CPU can do. Only Linux on x86 tells, and elsewhere torch's defaults stand."""

import ctypes
import platform
from functools import cache
from pathlib import Path

import torch

_CPUINFO = Path("/proc/cpuinfo")


@cache
def _fields() -> dict[str, str]:
    first = _CPUINFO.read_text().partition("\n\n")[0] if _CPUINFO.exists() else ""
    return {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in first.splitlines())}


def _flags() -> list[str]:
    return _fields().get("flags", "").split()


def name() -> str:
    """The model name, or an empty string."""
    return _fields().get("model name", "")


def has_avx() -> bool:
    """Whether this is an x86 CPU with AVX2 or better."""
    return torch.backends.cpu.get_cpu_capability().startswith("AVX")


@cache
def has_avx512() -> bool:
    """Whether its vectors hold sixteen floats."""
    return {"avx512f", "avx512bw", "avx512dq", "avx512vl"}.issubset(_flags())


@cache
def has_integer_dots() -> bool:
    """Whether one instruction multiplies and sums pairs of 16-bit integers in such vectors (VNNI)."""
    return has_avx512() and "avx512_vnni" in _flags()


@cache
def has_bfloat16() -> bool:
    """Whether it multiplies bfloat16 in hardware. Emulation is slower than float32."""
    return not {"amx_bf16", "avx512_bf16"}.isdisjoint(_flags())


@cache
def has_bfloat16_vectors() -> bool:
    """Whether it has the instructions of `native/bfloat16.c`."""
    return has_avx512() and "avx512_bf16" in _flags()


def keep_freed_memory() -> None:
    """Have glibc keep what a step frees. It would hand large blocks back, and fault every page in again next step."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # The names of mallopt's parameters.
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**25)
        libc.mallopt(trim_threshold, 2**29)
