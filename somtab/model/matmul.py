"""Dense layers on the fastest kernel at hand."""

from torch import Tensor
from torch.nn import functional


def linear(x: Tensor, weight: Tensor, bias: Tensor | None, gelu: bool = False, plus: Tensor | None = None) -> Tensor:
    """`x @ weight.T + bias`, then GELU or else the addition of `plus`."""
    y = functional.linear(x, weight, bias)
    if gelu:
        return functional.gelu(y)
    return y if plus is None else y + plus
