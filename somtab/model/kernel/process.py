"""Gaussian-process regression on one-hot labels: the covariance, its inverse and the likelihood's gradients."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

# Keeps the square root's slope finite between equal rows.
_SOFTENING = 1e-3
# Beyond this squared distance the Gaussian term is nil, and going on would reach slow subnormal numbers.
_FAR = 60.0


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


def covariance(rows_BNF: Tensor, context_BTF: Tensor, amplitudes_B4: Tensor) -> Covariance:
    """The kernel between scaled rows, without the noise."""
    linear_BNT = rows_BNF @ context_BTF.mT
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
    """(K + noise I)^-1.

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
    """The marginal likelihood's gradients: tr(a a' dK) / variance and tr(K^-1 dK), where a = K^-1 Y."""
    terms = covariance(context_BTF, context_BTF, amplitudes_B4)
    precision_BTT = precision(terms.total_BNT, amplitudes_B4[:, 3])
    coefficients_BTC = precision_BTT @ targets_BTC
    variance_B = (coefficients_BTC * targets_BTC).sum(2).mean(1).clamp_min(1e-6)
    fit_BTT = coefficients_BTC @ (coefficients_BTC.mT / variance_B[:, None, None])

    rough, smooth, linear, _ = amplitudes_B4[:, :, None, None].unbind(1)
    slope_BTT = (rough * terms.rough_BNT).div_(terms.distance_BNT).addcmul_(smooth, terms.smooth_BNT)  # -2 dk/d(d^2)
    slope_BTT.diagonal(dim1=1, dim2=2).zero_()
    of_weights, of_amplitudes = [], []
    for matrix_BTT in (fit_BTT, precision_BTT):
        # Sums (a_f - b_f)^2 over all pairs for every f with one matrix product, as a graph Laplacian does.
        mixed_BTT = matrix_BTT * slope_BTT
        mixed_BTT.diagonal(dim1=1, dim2=2).sub_(mixed_BTT.sum(2))
        of_weights.append((mixed_BTT.addcmul_(matrix_BTT, linear) @ context_BTF).mul_(context_BTF).sum(1))
        traces = [(matrix_BTT * term).sum((1, 2)) for term in (terms.rough_BNT, terms.smooth_BNT, terms.linear_BNT)]
        of_amplitudes.append(torch.stack([*traces, matrix_BTT.diagonal(dim1=1, dim2=2).sum(1)], 1) * amplitudes_B4)

    residuals_BTC = coefficients_BTC / precision_BTT.diagonal(dim1=1, dim2=2).unsqueeze(2)
    error_B = residuals_BTC.square().sum(2).mean(1)
    return Gradients(torch.stack(of_weights, 2), torch.stack(of_amplitudes, 2), error_B, variance_B)
