"""What this CPU can do. Only Linux on x86 tells, and elsewhere torch's defaults stand."""

from functools import cache
from pathlib import Path

import torch

_CPUINFO = Path("/proc/cpuinfo")


@cache
def _fields() -> dict[str, str]:
    first = _CPUINFO.read_text().partition("\n\n")[0] if _CPUINFO.exists() else ""
    return {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in first.splitlines())}


def name() -> str:
    """The model name, or an empty string."""
    return _fields().get("model name", "")


def has_avx() -> bool:
    """Whether this is an x86 CPU with AVX2 or better."""
    return torch.backends.cpu.get_cpu_capability().startswith("AVX")


@cache
def has_bfloat16() -> bool:
    """Whether it multiplies bfloat16 in hardware. Emulation is slower than float32."""
    return not {"amx_bf16", "avx512_bf16"}.isdisjoint(_fields().get("flags", "").split())


@cache
def mkl_is_slow() -> bool:
    """Whether it has AVX-512 that MKL leaves unused, as MKL does on CPUs that are not Intel's."""
    return "avx512f" in _fields().get("flags", "").split() and _fields().get("vendor_id") != "GenuineIntel"
