"""Mamba-2: the layer, its scan in plain torch (`ssd`), and mamba-ssm's CUDA kernels (`fused`)."""

from somtab.model.mamba.layer import Mamba2, MambaState

__all__ = ["Mamba2", "MambaState"]
