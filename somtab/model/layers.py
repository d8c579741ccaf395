"""The dense layers that every part of the network is made of."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.model.matmul import linear, suits_native
from somtab.model.native import library, operations
from somtab.model.native.operations import NOTHING, Weights


class Linear(nn.Linear):
    """`nn.Linear` on the fastest kernel at hand, which can also normalise first, and apply GELU or add a residual."""

    integers: Tensor | None = None
    """The weights rounded for inference, where the precision is int16."""

    def __init__(self, inputs: int, outputs: int, bias: bool = True, gain: float = 1.0) -> None:
        self.gain = gain
        super().__init__(inputs, outputs, bias)

    def reset_parameters(self) -> None:
        """Draw weights that multiply the size of the input by `gain`."""
        nn.init.normal_(self.weight, std=self.gain * self.in_features**-0.5)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def is_native(self, input: Tensor) -> bool:
        """Whether this layer, and so what stands around it, runs on the C kernels."""
        return suits_native(input, self.weight, self.integers)

    def forward(
        self,
        input: Tensor,
        gelu: bool = False,
        plus: Tensor | None = None,
        norm: nn.LayerNorm | nn.RMSNorm | None = None,
    ) -> Tensor:
        """Apply `norm`, then the layer, then GELU or else the addition of `plus`."""
        if self.is_native(input):
            return _chain(input, norm, self, None, gelu, plus)
        return linear(input if norm is None else norm(input), self.weight, self.bias, gelu=gelu, plus=plus)


class Norm(nn.LayerNorm):
    """Layer normalisation that hands on its own precision, whatever the residual stream's."""

    def forward(self, input: Tensor) -> Tensor:
        """Normalise the last axis."""
        input = input.to(self.weight.dtype)
        if torch.is_grad_enabled() and library.takes(input):
            return operations.chain(input, Weights(self.weight, self.bias), epsilon=self.eps)
        return functional.layer_norm(input, self.normalized_shape, self.weight, self.bias, self.eps)


class FeedForward(nn.Module):
    """x + FFN(LN(x))."""

    def __init__(self, width: int, factor: int, gain: float) -> None:
        super().__init__()
        self.norm = Norm(width)
        self.up = Linear(width, factor * width)
        self.down = Linear(factor * width, width, gain=gain)

    def forward(self, tokens: Tensor) -> Tensor:
        """Update each token on its own."""
        return _mlp(tokens, self.norm, self.up, self.down, plus=tokens)


class Head(nn.Module):
    """The two-layer MLP from a query's representation to its logits."""

    def __init__(self, width: int, factor: int, classes: int) -> None:
        super().__init__()
        self.norm = Norm(width)
        self.up = Linear(width, factor * width)
        self.down = Linear(factor * width, classes, gain=0.1)

    def forward(self, queries_BQD: Tensor) -> Tensor:
        """Return float32 logits [B, Q, C]."""
        logits_BQC = _mlp(queries_BQD, self.norm, self.up, self.down)
        return logits_BQC.to(torch.promote_types(logits_BQC.dtype, torch.float32))


def branch_gain(blocks: int) -> float:
    """Starting size of a residual branch, so that a stack's output does not grow with depth."""
    return float((2 * blocks) ** -0.5)


def _mlp(x: Tensor, norm: Norm, up: Linear, down: Linear, plus: Tensor | None = None) -> Tensor:
    if up.is_native(x):
        return _chain(x, norm, up, down, True, plus)
    return down(up(x, gelu=True, norm=norm), plus=plus)


def _chain(
    x: Tensor,
    norm: nn.LayerNorm | nn.RMSNorm | None,
    first: Linear,
    second: Linear | None,
    gelu: bool,
    plus: Tensor | None,
) -> Tensor:
    up, down = (
        NOTHING if layer is None else Weights(layer.weight, layer.bias, layer.integers) for layer in (first, second)
    )
    if norm is None:
        return operations.chain(x, NOTHING, up, down, gelu, plus)
    scaling = Weights(norm.weight, norm.bias if isinstance(norm, nn.LayerNorm) else None)
    return operations.chain(x, scaling, up, down, gelu, plus, norm.eps or 0.0)
