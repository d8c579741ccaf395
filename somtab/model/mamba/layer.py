"""Mamba-2 (Dao and Gu, 2024), with the parameter names and shapes of `mamba_ssm.Mamba2`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import MambaConfig
from somtab.model.layers import Linear, Norm
from somtab.model.mamba import fused, ssd
from somtab.model.native import operations

NORM_EPSILON = 1e-5


class MambaState(NamedTuple):
    """All that a layer remembers of a sequence."""

    tail_GLF: Tensor
    """The last inputs of the convolution, one fewer than it covers."""
    state_GHPS: Tensor


class Mamba2(nn.Module):
    """One layer: mamba-ssm's fused kernels or our C kernels where they apply, and otherwise plain torch."""

    may_fuse = True

    def __init__(self, width: int, config: MambaConfig, gain: float = 1.0) -> None:
        super().__init__()
        self.config = config
        inner = config.expand * width
        heads = inner // config.head_size
        channels = inner + 2 * config.state
        self.parts = [inner, channels, heads]  # The gate z; then x, B and C; then the step dt.
        self.in_proj = Linear(width, sum(self.parts), bias=False)
        self.conv1d = nn.Conv1d(channels, channels, config.conv, groups=channels)
        step_H = torch.empty(heads).uniform_(math.log(1e-3), math.log(1e-1)).exp()
        self.dt_bias = nn.Parameter(step_H.expm1().log())  # The inverse of softplus.
        self.A_log = nn.Parameter(torch.empty(heads).uniform_(1, 16).log())
        self.D = nn.Parameter(torch.ones(heads))
        self.norm = nn.RMSNorm(inner, eps=NORM_EPSILON)
        self.out_proj = Linear(inner, width, bias=False, gain=gain)

    def forward(self, tokens_GLF: Tensor, norm: Norm | None = None, plus: Tensor | None = None) -> Tensor:
        """Apply `norm`, mix each sequence causally, and add `plus`."""
        projected_GLF = self.in_proj(tokens_GLF, norm=norm)
        if projected_GLF.shape[1] <= ssd.CHUNK and self.out_proj.is_native(projected_GLF):
            return self.out_proj(self._gated_natively(projected_GLF), plus=plus, norm=self.norm)
        mixed_GLF = self.fused_with_state(projected_GLF)[0] if self._fuses(projected_GLF) else self.plain(projected_GLF)
        return mixed_GLF if plus is None else plus + mixed_GLF

    def plain(self, projected_GLF: Tensor) -> Tensor:
        """Everything after `in_proj`, in plain torch."""
        gate_GLI, raw_GLF, dt_GLH = projected_GLF.split(self.parts, dim=-1)
        inputs = self._scan_inputs(self._convolve(raw_GLF), dt_GLH)
        return self._output(ssd.scan(inputs), inputs.x_GLHP, gate_GLI)

    def remember(self, tokens_GLF: Tensor) -> tuple[Tensor, MambaState]:
        """Return what `forward` does, and the state that the sequence leaves."""
        projected_GLF = self.in_proj(tokens_GLF)
        mix = self.fused_with_state if self._fuses(projected_GLF) else self.plain_with_state
        mixed_GLF, state_GHPS = mix(projected_GLF)
        raw_GLF = projected_GLF.split(self.parts, dim=-1)[1]
        kept = self.config.conv - 1
        tail_GLF = raw_GLF[:, max(raw_GLF.shape[1] - kept, 0) :]
        tail_GLF = functional.pad(tail_GLF, (0, 0, kept - tail_GLF.shape[1], 0))
        return mixed_GLF, MambaState(tail_GLF, state_GHPS)

    def plain_with_state(self, projected_GLF: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `plain` does, and the final state."""
        gate_GLI, raw_GLF, dt_GLH = projected_GLF.split(self.parts, dim=-1)
        inputs = self._scan_inputs(self._convolve(raw_GLF), dt_GLH)
        return self._output(ssd.scan(inputs), inputs.x_GLHP, gate_GLI), ssd.final_state(inputs)

    def fused_with_state(self, projected_GLF: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `plain_with_state` does, from mamba-ssm's kernels."""
        weights = self.conv1d.weight.squeeze(1), self.conv1d.bias, self.dt_bias, -self.A_log.exp(), self.D
        after = {"rmsnorm_weight": self.norm.weight, "outproj_weight": self.out_proj.weight}
        return fused.mix(projected_GLF, *weights, **after, rmsnorm_eps=NORM_EPSILON, headdim=self.config.head_size)

    def branch(self, memory: MambaState, tokens_GLF: Tensor) -> Tensor:
        """Treat each token, on its own, as the next one of the remembered sequence."""
        gate_GLI, raw_GLF, dt_GLH = self.in_proj(tokens_GLF).split(self.parts, dim=-1)
        taps_LF, bias_F = self._taps(raw_GLF.dtype)
        past_G1F = (memory.tail_GLF * taps_LF[:-1]).sum(1, keepdim=True) + bias_F
        inputs = self._scan_inputs(torch.addcmul(past_G1F, raw_GLF, taps_LF[-1]), dt_GLH)
        return self._output(ssd.step_from(memory.state_GHPS, inputs), inputs.x_GLHP, gate_GLI)

    def _fuses(self, projected_GLF: Tensor) -> bool:
        return self.may_fuse and fused.applies(self.in_proj.in_features, self.config, projected_GLF)

    def _gated_natively(self, projected_GLF: Tensor) -> Tensor:
        """What `plain` hands to `norm`, from the C kernels."""
        config, (taps_LF, bias_F) = self.config, self._taps(projected_GLF.dtype)
        parameters_F = torch.cat([taps_LF.flatten(), bias_F, self.dt_bias, -self.A_log.exp(), self.D])
        return operations.mix(projected_GLF, parameters_F, len(self.D), config.head_size, config.state, config.conv)

    def _taps(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The convolution's weights, oldest position first, and its bias."""
        assert self.conv1d.bias is not None
        return self.conv1d.weight[:, 0].T.contiguous().to(dtype), self.conv1d.bias.to(dtype)

    def _convolve(self, raw_GLF: Tensor) -> Tensor:
        """The causal convolution as shifted products, which keeps the channels last."""
        taps_LF, bias_F = self._taps(raw_GLF.dtype)
        mixed_GLF = torch.addcmul(bias_F, raw_GLF, taps_LF[-1])
        for lag in range(1, min(len(taps_LF), raw_GLF.shape[1])):
            mixed_GLF[:, lag:].addcmul_(raw_GLF[:, :-lag], taps_LF[-1 - lag])
        return mixed_GLF

    def _scan_inputs(self, convolved_GLF: Tensor, dt_GLH: Tensor) -> ssd.ScanInputs:
        sizes = [self.parts[0], self.config.state, self.config.state]
        x_GLI, b_GLS, c_GLS = functional.silu(convolved_GLF).split(sizes, dim=-1)
        step_GLH = functional.softplus(dt_GLH + self.dt_bias)
        x_GLHP = x_GLI.unflatten(-1, (-1, self.config.head_size))
        return ssd.ScanInputs(x_GLHP, b_GLS, c_GLS, step_GLH, -self.A_log.exp() * step_GLH)

    def _output(self, y_GLHP: Tensor, x_GLHP: Tensor, gate_GLI: Tensor) -> Tensor:
        y_GLI = (x_GLHP * self.D.unsqueeze(-1).to(x_GLHP.dtype) + y_GLHP).flatten(2)
        gated_GLI = y_GLI * functional.silu(gate_GLI)
        return self.out_proj(self.norm(gated_GLI.to(self.norm.weight.dtype)))
