"""Choose the precision of inference, and put a model into it."""

import copy

import torch

from somtab.errors import InputError
from somtab.model import cpu
from somtab.model.mamba import Mamba2
from somtab.model.network import SOMTab

PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16}


def has_fast_bfloat16(device: torch.device | str) -> bool:
    """Whether the device multiplies bfloat16 in hardware."""
    device = torch.device(device)
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and cpu.has_bfloat16()


def resolve_precision(name: str, device: torch.device | str) -> torch.dtype:
    """The type that `name` means on `device`: `auto` is bfloat16 where that is fast."""
    if name == "auto":
        return torch.bfloat16 if has_fast_bfloat16(device) else torch.float32
    if not isinstance(name, str) or name not in PRECISIONS:
        raise InputError(f"precision must be 'auto', 'float32' or 'bfloat16', not {name!r}.")
    return PRECISIONS[name]


def prepare_for_inference(model: SOMTab, device: torch.device | str, dtype: torch.dtype) -> SOMTab:
    """Return a frozen copy of `model` on `device` that takes and returns float32.

    The encoders and the reader compute in `dtype`. What is cheap and sensitive stays float32: the
    cell values, Mamba-2's decay rates, the reader's residual stream and the head.
    """
    prepared = copy.deepcopy(model).to(device).eval().requires_grad_(False)
    for part in (prepared.encoder.variable, prepared.encoder.sample, prepared.reader):
        for module in part.modules():
            if not isinstance(module, Mamba2):
                for parameter in module.parameters(recurse=False):
                    parameter.data = parameter.data.to(dtype)
    return prepared
