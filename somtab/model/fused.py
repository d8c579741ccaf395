"""Mamba-2 on mamba-ssm's fused CUDA kernels, over the parameters of our own layer."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from somtab.config.model import MambaConfig
from somtab.errors import SomtabError
from somtab.model.ssd import CHUNK

if TYPE_CHECKING:
    from somtab.model.mamba import Mamba2

PACKAGES = ("mamba_ssm", "causal_conv1d")
DEVICE_TYPE = "cuda"
GRID_LIMIT = 65_535
"""CUDA's cap on the grid axis along which the kernels lay out sequences times chunks."""
SHORTEST = 16
"""A shorter sequence would leave most of a kernel's chunk empty, so plain torch mixes it."""

Kernel = Callable[..., tuple[Tensor, Tensor]]


@cache
def load_kernel() -> Kernel | None:
    """The fused kernel, or None where its packages are not installed."""
    if not all(importlib.util.find_spec(package) for package in PACKAGES):
        return None
    try:
        # mamba-ssm hides a failure to import causal-conv1d until its first call.
        importlib.import_module("causal_conv1d")
        module = importlib.import_module("mamba_ssm.ops.triton.ssd_combined")
    except (ImportError, OSError) as error:
        raise SomtabError(
            f"mamba-ssm and causal-conv1d are installed but do not load ({error}). Build them "
            f"against torch {torch.__version__}, or uninstall them to use plain torch."
        ) from error
    kernel: Kernel = module.mamba_split_conv1d_scan_combined
    return kernel


def obstacle(width: int, config: MambaConfig) -> str | None:
    """Why the kernels cannot run a layer of these sizes, or None if they can."""
    inner = config.expand * width
    if not 2 <= config.conv <= 4:
        return "the fused convolution covers 2 to 4 positions"
    if any(size % 8 for size in (inner, 2 * config.state, inner // config.head_size)):
        return "the fused kernels need a multiple of 8 Mamba heads and a state divisible by 4"
    return None


def applies(layer: Mamba2, projected_GLF: Tensor) -> bool:
    """Whether this call goes to the fused kernels."""
    return (
        projected_GLF.device.type == DEVICE_TYPE
        and projected_GLF.shape[1] >= SHORTEST
        and obstacle(layer.in_proj.in_features, layer.config) is None
        and load_kernel() is not None
    )


def mix(layer: Mamba2, projected_GLF: Tensor) -> tuple[Tensor, Tensor]:
    """Everything after `in_proj`: return the output and the final state [G, H, P, S]."""
    kernel = load_kernel()
    assert kernel is not None
    chunks = -(-projected_GLF.shape[1] // CHUNK)
    results = [
        kernel(
            part_GLF,
            layer.conv1d.weight.squeeze(1),
            layer.conv1d.bias,
            layer.dt_bias,
            -layer.A_log.exp(),
            D=layer.D,
            chunk_size=CHUNK,
            return_final_states=True,
            activation="silu",
            rmsnorm_weight=layer.norm.weight,
            rmsnorm_eps=layer.norm.eps,
            outproj_weight=layer.out_proj.weight,
            headdim=layer.config.head_size,
            ngroups=1,
            norm_before_gate=False,
        )
        for part_GLF in projected_GLF.split(max(GRID_LIMIT // chunks, 1))
    ]
    outputs, states = zip(*results, strict=True)
    return torch.cat(outputs), torch.cat(states)
