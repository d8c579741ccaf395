"""The kernels as differentiable functions of tensors. Callers check `library.takes` first."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function, once_differentiable

from somtab.model.native.library import call, shares

Gradients = tuple[Tensor | None, ...]


def dense(x: Tensor, weight: Tensor, bias: Tensor | None, gelu: bool = False, plus: Tensor | None = None) -> Tensor:
    """`x @ weight.T + bias`, then GELU, then the addition of `plus`."""
    if x.shape[-1] != weight.shape[1]:
        raise ValueError(f"a layer of {weight.shape[1]} inputs was given {x.shape[-1]}.")
    if plus is not None and (plus.shape != (*x.shape[:-1], len(weight)) or plus.dtype != x.dtype):
        return dense(x, weight, bias, gelu) + plus
    plus = None if plus is None else plus.contiguous()
    return _Dense.apply(x.contiguous(), weight.contiguous(), bias, plus, gelu, torch.is_grad_enabled())


def norm(x: Tensor, weight: Tensor, bias: Tensor | None, epsilon: float) -> Tensor:
    """Layer normalisation of the last axis or, without a bias, RMS normalisation."""
    if x.shape[-1:] != weight.shape:
        raise ValueError(f"a normalisation of width {len(weight)} was given {x.shape[-1]}.")
    return _Norm.apply(x.contiguous(), weight, bias, float(epsilon))


def attend(q_GHLP: Tensor, k_GHLP: Tensor, v_GHLP: Tensor, scale: float, lengths_G: Tensor | None = None) -> Any:
    """Return softmax attention [G, L, H, P] over each set's first keys, and the log of its weights' sum [G, L, H]."""
    q_GHLP, k_GHLP, v_GHLP = (x if x.stride(3) == 1 else x.contiguous() for x in (q_GHLP, k_GHLP, v_GHLP))
    if k_GHLP.shape != v_GHLP.shape or (*q_GHLP.shape[:2], q_GHLP.shape[3]) != (*k_GHLP.shape[:2], k_GHLP.shape[3]):
        raise ValueError(f"queries {list(q_GHLP.shape)} do not fit keys {list(k_GHLP.shape)}.")
    if lengths_G is not None:
        lengths_G = lengths_G.long().clamp(0, k_GHLP.shape[2]).expand(len(k_GHLP)).contiguous()
    return _Attend.apply(q_GHLP, k_GHLP, v_GHLP, float(scale), lengths_G)


def mix(projected_GLF: Tensor, parameters_F: Tensor, heads: int, size: int, state: int, taps: int) -> Tensor:
    """Mamba-2's convolution, scan and gate. `mamba.c` gives the order of `parameters_F`."""
    return _Mix.apply(projected_GLF.contiguous(), parameters_F, (heads, size, state, taps))


def newton_schulz(matrices: Tensor, steps: int, quintic: tuple[float, float, float]) -> Tensor:
    """Iterate x <- (a + b g + c g g) x, with g = x x^T, on a stack [count, rows, columns]."""
    x = matrices.clone(memory_format=torch.contiguous_format)
    call("newton_schulz", shares(len(x), x.numel() * x.shape[1] * steps), *x.shape, steps, *map(float, quintic), x)
    return x


def _by_share(like: Tensor | None, parts: int) -> Tensor | None:
    """Room for each share's part of a parameter's gradient."""
    return None if like is None else like.new_empty(like.shape if parts == 1 else (parts, *like.shape))


def _summed(gradient: Tensor | None, parts: int) -> Tensor | None:
    return gradient if gradient is None or parts == 1 else gradient.sum(0)


class _Dense(Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, plus: Tensor | None, gelu: bool, training: bool
    ) -> Tensor:
        outputs, inputs = weight.shape
        count = x.numel() // inputs
        y = x.new_empty((*x.shape[:-1], outputs))
        slope = torch.empty_like(y) if gelu and training else None
        ctx.plan = shares(count, count * inputs * outputs), count, inputs, outputs
        call("dense", *ctx.plan, gelu, x, weight, bias, plus, y, slope)
        ctx.save_for_backward(x, weight, bias, slope)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_y: Tensor) -> Gradients:
        (x, weight, bias, slope), parts, needed = ctx.saved_tensors, ctx.plan[0], ctx.needs_input_grad
        d_y, d_x = d_y.contiguous(), torch.empty_like(x) if needed[0] else None
        d_weight, d_bias = _by_share(weight, parts), _by_share(bias, parts)
        call("dense_back", *ctx.plan, x, weight, slope, d_y, d_x, d_weight, d_bias)
        return d_x, _summed(d_weight, parts), _summed(d_bias, parts), d_y if needed[3] else None, None, None


class _Norm(Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, epsilon: float) -> Tensor:
        width = x.shape[-1]
        count = x.numel() // width
        y, moments = torch.empty_like(x), x.new_empty((count, 2))
        ctx.plan = shares(count, 16 * count * width), count, width
        call("norm", *ctx.plan, epsilon, x, weight, bias, y, moments)
        ctx.save_for_backward(x, weight, bias, moments)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_y: Tensor) -> Gradients:
        (x, weight, bias, moments), parts = ctx.saved_tensors, ctx.plan[0]
        d_x, d_weight, d_bias = torch.empty_like(x), _by_share(weight, parts), _by_share(bias, parts)
        call("norm_back", *ctx.plan, x, weight, moments, d_y.contiguous(), d_x, d_weight, d_bias)
        return d_x, _summed(d_weight, parts), _summed(d_bias, parts), None


def _strided(*tensors: Tensor) -> list[Tensor | int]:
    return [field for tensor in tensors for field in (tensor, *tensor.stride()[:3])]


class _Attend(Function):
    @staticmethod
    def forward(ctx: Any, q: Tensor, k: Tensor, v: Tensor, scale: float, lengths: Tensor | None) -> Gradients:
        (sets, heads, queries, size), keys = q.shape, k.shape[2]
        out, log_sum = q.new_empty((sets, queries, heads, size)), q.new_empty((sets, queries, heads))
        ctx.plan = shares(sets * heads, 2 * q.numel() * keys), sets * heads, heads, queries, keys, size, scale
        call("attend", *ctx.plan, *_strided(q, k, v), lengths, out, log_sum)
        ctx.save_for_backward(q, k, v, lengths, out, log_sum)
        ctx.set_materialize_grads(False)
        return out, log_sum

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor | None, d_log_sum: Tensor | None) -> Gradients:
        q, k, v, lengths, out, log_sum = ctx.saved_tensors
        d_out = torch.zeros_like(out) if d_out is None else d_out.contiguous()
        d_log_sum = None if d_log_sum is None else d_log_sum.contiguous()
        found = [x.new_empty(x.transpose(1, 2).shape) for x in (q, k, v)]
        call("attend_back", *ctx.plan, *_strided(q, k, v), lengths, out, log_sum, d_out, d_log_sum, *found)
        return *(gradient.transpose(1, 2) for gradient in found), None, None


class _Mix(Function):
    @staticmethod
    def forward(ctx: Any, projected: Tensor, parameters: Tensor, sizes: tuple[int, int, int, int]) -> Tensor:
        count, length, _ = projected.shape
        out = projected.new_empty((count, length, sizes[0] * sizes[1]))
        ctx.plan = shares(count, 64 * projected.numel()), count, length, *sizes
        call("mix", *ctx.plan, projected, parameters, out)
        ctx.save_for_backward(projected, parameters)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> Gradients:
        (projected, parameters), parts = ctx.saved_tensors, ctx.plan[0]
        d_projected, d_parameters = torch.empty_like(projected), _by_share(parameters, parts)
        call("mix_back", *ctx.plan, projected, parameters, None, d_out.contiguous(), d_projected, d_parameters)
        return d_projected, _summed(d_parameters, parts), None
