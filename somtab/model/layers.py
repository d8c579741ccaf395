"""The dense layers that every part of the network is made of."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.model.matmul import linear
from somtab.model.native import library, operations


class Linear(nn.Linear):
    """`nn.Linear` on the fastest kernel at hand, which can also apply GELU or add a residual."""

    def __init__(self, inputs: int, outputs: int, bias: bool = True, gain: float = 1.0) -> None:
        self.gain = gain
        super().__init__(inputs, outputs, bias)

    def reset_parameters(self) -> None:
        """Draw weights that multiply the size of the input by `gain`."""
        nn.init.normal_(self.weight, std=self.gain * self.in_features**-0.5)
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def forward(self, input: Tensor, gelu: bool = False, plus: Tensor | None = None) -> Tensor:
        """Apply the layer, then GELU or else the addition of `plus`."""
        return linear(input, self.weight, self.bias, gelu=gelu, plus=plus)


class Norm(nn.LayerNorm):
    """Layer normalisation that hands on its own precision, whatever the residual stream's."""

    def forward(self, input: Tensor) -> Tensor:
        """Normalise the last axis."""
        input = input.to(self.weight.dtype)
        if torch.is_grad_enabled() and library.takes(input):
            return operations.norm(input, self.weight, self.bias, self.eps)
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
        return self.down(self.up(self.norm(tokens), gelu=True), plus=tokens)


class Head(nn.Module):
    """The two-layer MLP from a query's representation to its logits."""

    def __init__(self, width: int, factor: int, classes: int) -> None:
        super().__init__()
        self.norm = Norm(width)
        self.up = Linear(width, factor * width)
        self.down = Linear(factor * width, classes, gain=0.1)

    def forward(self, queries_BQD: Tensor) -> Tensor:
        """Return float32 logits [B, Q, C]."""
        logits_BQC = self.down(self.up(self.norm(queries_BQD), gelu=True))
        return logits_BQC.to(torch.promote_types(logits_BQC.dtype, torch.float32))


def branch_gain(blocks: int) -> float:
    """Starting size of a residual branch, so that a stack's output does not grow with depth."""
    return float((2 * blocks) ** -0.5)
