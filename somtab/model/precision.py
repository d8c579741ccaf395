"""Choose the precision of inference, and put a model into it."""

import copy

import torch

from somtab.config.model import ModelConfig
from somtab.errors import InputError
from somtab.model import cpu
from somtab.model.layers import Linear
from somtab.model.mamba import Mamba2
from somtab.model.native import library, operations
from somtab.model.network import SOMTab

PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16, "int16": torch.int16}
WIDE_ROW = 256
"""A model with narrower rows is quick as it is, and is not worth compiling the C kernels for."""


def has_fast_bfloat16(device: torch.device | str) -> bool:
    """Whether the device multiplies bfloat16 in hardware."""
    device = torch.device(device)
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and cpu.has_bfloat16()


def resolve_precision(name: str, device: torch.device | str, config: ModelConfig | None = None) -> torch.dtype:
    """The type that `name` means on `device`. `auto` is bfloat16 where that is fast, or else int16 for a wide model."""
    if name == "auto":
        if has_fast_bfloat16(device):
            return torch.bfloat16
        gains = config is not None and config.row_width >= WIDE_ROW and not cpu.has_avx512()
        return torch.int16 if gains and _why_no_integers(device) is None else torch.float32
    if not isinstance(name, str) or name not in PRECISIONS:
        raise InputError(f"precision must be 'auto', 'int16', 'float32' or 'bfloat16', not {name!r}.")
    if name == "int16" and (reason := _why_no_integers(device)):
        raise InputError(f"precision 'int16' is not available here ({reason}). Use 'auto' or 'float32'.")
    return PRECISIONS[name]


def _why_no_integers(device: torch.device | str) -> str | None:
    return library.obstacle() if torch.device(device).type == "cpu" else "it is for CPUs"


def prepare_for_inference(model: SOMTab, device: torch.device | str, dtype: torch.dtype) -> SOMTab:
    """Return a frozen copy of `model` on `device` that takes and returns float32.

    The encoders and the reader compute in `dtype`. What is cheap and sensitive stays float32: the
    cell values, Mamba-2's decay rates, the reader's residual stream and the head. In int16, only the operands of
    matrix products are rounded.
    """
    prepared = copy.deepcopy(model).to(device).eval().requires_grad_(False)
    for part in (prepared.encoder.variable, prepared.encoder.sample, prepared.reader):
        for module in part.modules():
            if dtype == torch.int16:
                if isinstance(module, Linear):
                    module.integers = operations.round_weights(module.weight)
            elif not isinstance(module, Mamba2):
                for parameter in module.parameters(recurse=False):
                    parameter.data = parameter.data.to(dtype)
    return prepared
