"""Gaussian-process regression on one-hot labels: the covariance, its inverse and the likelihood's gradients."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

# Keeps the square root's slope finite between equal rows.
_SOFTENING = 1e-3
# Beyond this squared distance the Gaussian term is nil, and going on would reach slow subnormal numbers.
_FAR = 60.0
# A panel of this many rows by a thousand stays in a CPU's cache.
_PANEL_ROWS = 128


class Labels(NamedTuple):
    """A context's labels as regression targets: centred, with a total variance of 1."""

    one_hot_BTC: Tensor
    targets_BTC: Tensor
    rates_B1C: Tensor
    spread_B11: Tensor

    @classmethod
    def of(cls, y_BT: Tensor, dtype: torch.dtype) -> Self:
        """C is the largest class count in the batch."""
        one_hot_BTC = functional.one_hot(y_BT, max(int(y_BT.max()) + 1, 2)).to(dtype)
        rates_B1C = one_hot_BTC.mean(1, keepdim=True)
        spread_B11 = (rates_B1C * (1 - rates_B1C)).sum(2, keepdim=True).clamp_min(1e-6).sqrt()
        return cls(one_hot_BTC, (one_hot_BTC - rates_B1C) / spread_B11, rates_B1C, spread_B11)


class Kernel(NamedTuple):
    """k(a, b) = rough exp(-d) + smooth exp(-d^2 / 2) + linear <a, b>, on rows whose numbers were scaled by `gains`."""

    gains_B1F: Tensor
    amplitudes_B4: Tensor
    """Rough, smooth, linear and noise."""
    reach_B11: Tensor
    """The root mean square length of a scaled row."""


class Covariance(NamedTuple):
    """The kernel between two sets of rows, and its terms."""

    total_BNT: Tensor
    distance_BNT: Tensor
    rough_BNT: Tensor
    smooth_BNT: Tensor
    linear_BNT: Tensor


class Gradients(NamedTuple):
    """Twice the log-likelihood's slope in each log-weight is `fit - cost`. The last axis holds those two."""

    weights_BF2: Tensor
    amplitudes_B42: Tensor
    error_B: Tensor
    """The leave-one-out squared error."""
    variance_B: Tensor
    """The most likely factor on the whole covariance."""


def covariance(
    rows_BNF: Tensor,
    context_BTF: Tensor,
    amplitudes_B4: Tensor,
    product: Callable[[Tensor, Tensor], Tensor] = torch.matmul,
) -> Covariance:
    """The kernel between scaled rows, without the noise."""
    linear_BNT = product(rows_BNF, context_BTF.mT)
    lengths_BNT = rows_BNF.square().sum(2).unsqueeze(2) + context_BTF.square().sum(2).unsqueeze(1)
    squared_BNT = lengths_BNT.sub_(linear_BNT, alpha=2).clamp_min(0)
    distance_BNT = (squared_BNT + _SOFTENING).sqrt_()
    rough_BNT = distance_BNT.clamp(max=_FAR / 2).neg_().exp_()
    smooth_BNT = squared_BNT.clamp(max=_FAR).mul_(-0.5).exp_()
    rough, smooth, linear, _ = amplitudes_B4[:, :, None, None].unbind(1)
    total_BNT = (rough * rough_BNT).addcmul_(smooth, smooth_BNT).addcmul_(linear, linear_BNT)
    return Covariance(total_BNT, distance_BNT, rough_BNT, smooth_BNT, linear_BNT)


@torch.no_grad()
def precision(covariance_BTT: Tensor, noise_B: Tensor) -> Tensor:
    """(K + noise I)^-1, from the lower triangle of K.

    Rounding can leave K slightly indefinite when rows nearly repeat far from the mean. Such a task's noise is then
    raised until the factorisation holds. If it never does, K was not finite, and the result is NaN for callers to see.
    """
    noisy_BTT = covariance_BTT.clone()
    for _ in range(5):
        noisy_BTT.diagonal(dim1=1, dim2=2).add_(noise_B.unsqueeze(1))
        factor_BTT, failed_B = torch.linalg.cholesky_ex(noisy_BTT)
        if not failed_B.any():
            return torch.cholesky_inverse(factor_BTT).mT  # symmetric, and row-major this way round
        noise_B = 4 * noise_B * (failed_B > 0)
    return torch.full_like(noisy_BTT, torch.nan)


def solve(context_BTF: Tensor, targets_BTC: Tensor, amplitudes_B4: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients (K + noise I)^-1 Y, and each row's leave-one-out residual."""
    total_BTT, noise_B = covariance(context_BTF, context_BTF, amplitudes_B4).total_BNT, amplitudes_B4[:, 3]
    precision_BTT = precision(total_BTT, noise_B)
    coefficients_BTC = precision_BTT @ targets_BTC
    residuals_BTC = coefficients_BTC / precision_BTT.diagonal(dim1=1, dim2=2).unsqueeze(2)
    # One round of iterative refinement. Its gradient is the solve's own, at O(T^2) and not O(T^3).
    misfit_BTC = targets_BTC - total_BTT @ coefficients_BTC - noise_B[:, None, None] * coefficients_BTC
    return coefficients_BTC + precision_BTT @ misfit_BTC, residuals_BTC


@torch.no_grad()
def likelihood_gradients(context_BTF: Tensor, targets_BTC: Tensor, amplitudes_B4: Tensor) -> Gradients:
    """The marginal likelihood's gradients: tr(a a' dK) / variance and tr(K^-1 dK), where a = K^-1 Y.

    Every matrix here is symmetric, so the work goes by panels of rows that end at the diagonal.
    """
    tasks, rows, numbers = context_BTF.shape
    size = _PANEL_ROWS if context_BTF.device.type == "cpu" else rows
    spans = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    panels = [covariance(context_BTF[:, span], context_BTF[:, : span.stop], amplitudes_B4) for span in spans]
    lower_BTT = context_BTF.new_zeros(tasks, rows, rows)
    for span, terms in zip(spans, panels, strict=True):
        lower_BTT[:, span, : span.stop] = terms.total_BNT
    precision_BTT = precision(lower_BTT, amplitudes_B4[:, 3])
    coefficients_BTC = precision_BTT @ targets_BTC
    variance_B = (coefficients_BTC * targets_BTC).sum(2).mean(1).clamp_min(1e-6)
    scaled_BTC = coefficients_BTC / variance_B[:, None, None]

    rough, smooth, linear, _ = amplitudes_B4[:, :, None, None].unbind(1)
    weights_BF2, traces_B42 = context_BTF.new_zeros(tasks, numbers, 2), context_BTF.new_zeros(tasks, 4, 2)
    degrees_BT2 = context_BTF.new_zeros(tasks, rows, 2)
    for span, terms in zip(spans, panels, strict=True):
        seen = slice(span.stop)
        # -2 dk/d(d^2)
        slope_BNT = (rough * terms.rough_BNT).div_(terms.distance_BNT).addcmul_(smooth, terms.smooth_BNT)
        slope_BNT.diagonal(span.start, 1, 2).zero_()
        fit_BNT = coefficients_BTC[:, span] @ scaled_BTC[:, seen].mT
        for side, matrix_BNT in enumerate((fit_BNT, precision_BTT[:, span, seen].clone())):
            matrix_BNT[:, :, : span.start] *= 2  # each of these pairs stands for its mirror image too
            traces = [(matrix_BNT * term).sum((1, 2)) for term in (terms.rough_BNT, terms.smooth_BNT, terms.linear_BNT)]
            traces_B42[..., side] += torch.stack([*traces, matrix_BNT.diagonal(span.start, 1, 2).sum(1)], 1)
            # Sums (a_f - b_f)^2 over the pairs for every f with one matrix product, as a graph Laplacian does.
            mixed_BNT = matrix_BNT * slope_BNT
            degrees_BT2[:, span, side] += mixed_BNT.sum(2) / 2
            degrees_BT2[:, seen, side] += mixed_BNT.sum(1) / 2
            products_BNF = mixed_BNT.addcmul_(matrix_BNT, linear) @ context_BTF[:, seen]
            weights_BF2[..., side] += products_BNF.mul_(context_BTF[:, span]).sum(1)
    weights_BF2 -= context_BTF.square().mT @ degrees_BT2

    residuals_BTC = coefficients_BTC / precision_BTT.diagonal(dim1=1, dim2=2).unsqueeze(2)
    error_B = residuals_BTC.square().sum(2).mean(1)
    return Gradients(weights_BF2, traces_B42 * amplitudes_B4.unsqueeze(2), error_B, variance_B)
