"""Gaussian-process regression: the covariance, its inverse and the likelihood's gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# Keeps the square root's slope finite between equal rows.
_SOFTENING = 1e-3
# Beyond this squared distance the Gaussian term is nil, and going on would reach slow subnormal numbers.
_FAR = 60.0
# A panel of this many rows by a thousand stays in a CPU's cache.
_PANEL_ROWS = 128


class Points(NamedTuple):
    """Rows as the kernel sees them."""

    joint_BNF: Tensor
    """The scaled numbers whose distance counts."""
    additive_BNF: Tensor
    """The scaled numbers of the linear term. In the first form they are the same tensor."""
    codes_BNE: Tensor

    def take(self, rows: slice | Tensor) -> "Points":
        """Some of the rows."""
        joint_BNF = self.joint_BNF[:, rows]
        additive_BNF = joint_BNF if self.additive_BNF is self.joint_BNF else self.additive_BNF[:, rows]
        return Points(joint_BNF, additive_BNF, self.codes_BNE[:, rows])


class Kernel(NamedTuple):
    """k(a, b) = rough exp(-d) + smooth exp(-d^2 / 2) + linear <a, b>, on rows whose numbers were scaled.

    The W sets of gains are one for the distance and one for the linear term, or a single one for both. A code counts
    as its indicators would: twice its weight in d^2 if it differs, and its weight in <a, b> if it does not.
    """

    numbers_F: Tensor
    """The places, among a row's M x P, of the numbers that vary."""
    codes_BE: Tensor
    """The places of the codes."""
    gains_BWF: Tensor
    code_weights_BWE: Tensor
    amplitudes_B4: Tensor
    """Rough, smooth, linear and noise."""
    reach_B11: Tensor
    """The root mean square length of a scaled row."""

    def points(self, cells_BNMP: Tensor) -> Points:
        """Scale the rows."""
        cells_BNF = cells_BNMP.flatten(2)
        numbers_BNF = cells_BNF.index_select(2, self.numbers_F)
        scaled = [numbers_BNF * gains_B1F for gains_B1F in self.gains_BWF.split(1, dim=1)]
        return Points(scaled[0], scaled[-1], cells_BNF.take_along_dim(self.codes_BE.unsqueeze(1), 2))

    def own_variance(self, rows: Points) -> Tensor:
        """k(a, a) and the noise, [B, N]."""
        rough, smooth, linear, noise = self.amplitudes_B4.unsqueeze(2).unbind(1)
        lengths_BN = rows.additive_BNF.square().sum(2) + self.code_weights_BWE[:, -1].sum(1, keepdim=True)
        return rough * torch.e ** -(_SOFTENING**0.5) + smooth + linear * lengths_BN + noise


class Covariance(NamedTuple):
    """The kernel between two sets of rows, and its terms."""

    total_BNT: Tensor
    distance_BNT: Tensor
    rough_BNT: Tensor
    smooth_BNT: Tensor
    equal_BEF: Tensor
    """1 where a code is the same, with the N x T pairs on one axis."""


class Gradients(NamedTuple):
    """Twice the log-likelihood's slope in each log-weight is `fit - cost`. The last axis holds those two."""

    weights_BF22: Tensor
    """For the numbers and then the codes: in the distance, and in the linear term."""
    amplitudes_B42: Tensor
    error_B: Tensor
    """The leave-one-out squared error."""
    variance_B: Tensor
    """The most likely factor on the whole covariance."""


def covariance(
    rows: Points, context: Points, kernel: Kernel, product: Callable[[Tensor, Tensor], Tensor] = torch.matmul
) -> Covariance:
    """The kernel between scaled rows, without the noise."""
    inner_BNT = product(rows.joint_BNF, context.joint_BNF.mT)
    shared = rows.additive_BNF is rows.joint_BNF
    linear_BNT = inner_BNT if shared else product(rows.additive_BNF, context.additive_BNF.mT)
    lengths_BN = rows.joint_BNF.square().sum(2) + 2 * kernel.code_weights_BWE[:, 0].sum(1, keepdim=True)
    equal_BENT = inner_BNT.new_empty(*kernel.codes_BE.shape, *inner_BNT.shape[1:])
    if equal_BENT.numel():
        codes_BEN, codes_BET = rows.codes_BNE.mT.contiguous(), context.codes_BNE.mT.contiguous()
        torch.eq(codes_BEN.unsqueeze(3), codes_BET.unsqueeze(2), out=equal_BENT)
        matched = (kernel.code_weights_BWE @ equal_BENT.flatten(2)).unflatten(2, inner_BNT.shape[1:]).unbind(1)
        inner_BNT, linear_BNT = inner_BNT + matched[0], linear_BNT + matched[-1]
    lengths_BNT = lengths_BN.unsqueeze(2) + context.joint_BNF.square().sum(2).unsqueeze(1)
    squared_BNT = lengths_BNT.sub_(inner_BNT, alpha=2).clamp_min(0)
    distance_BNT = (squared_BNT + _SOFTENING).sqrt_()
    rough_BNT = distance_BNT.clamp(max=_FAR / 2).neg_().exp_()
    smooth_BNT = squared_BNT.clamp(max=_FAR).mul_(-0.5).exp_()
    rough, smooth, linear, _ = kernel.amplitudes_B4[:, :, None, None].unbind(1)
    total_BNT = (rough * rough_BNT).addcmul_(smooth, smooth_BNT).addcmul_(linear, linear_BNT)
    return Covariance(total_BNT, distance_BNT, rough_BNT, smooth_BNT, equal_BENT.flatten(2))


@torch.no_grad()
def factor(covariance_BTT: Tensor, noise_B: Tensor) -> Tensor:
    """The Cholesky factor of K + noise I, from the lower triangle of K.

    Rounding can leave K slightly indefinite when rows nearly repeat far from the mean. Such a task's noise is then
    raised until the factorisation holds. If it never does, K was not finite, and the result is NaN for callers to see.
    """
    noisy_BTT = covariance_BTT.clone()
    for _ in range(5):
        noisy_BTT.diagonal(dim1=1, dim2=2).add_(noise_B.unsqueeze(1))
        factor_BTT, failed_B = torch.linalg.cholesky_ex(noisy_BTT)
        if not failed_B.any():
            return factor_BTT
        noise_B = 4 * noise_B * (failed_B > 0)
    return torch.full_like(noisy_BTT, torch.nan)


def precision(covariance_BTT: Tensor, noise_B: Tensor) -> Tensor:
    """(K + noise I)^-1, which carries no gradient."""
    return torch.cholesky_inverse(factor(covariance_BTT, noise_B)).mT  # symmetric, and row-major this way round


@torch.no_grad()
def likelihood_gradients(context: Points, targets_BTC: Tensor, kernel: Kernel) -> Gradients:
    """The marginal likelihood's gradients: tr(a a' dK) / variance and tr(K^-1 dK), where a = K^-1 Y.

    Every matrix here is symmetric, so the work goes by panels of rows that end at the diagonal.
    """
    joint_BTF, additive_BTF, codes_BTE = context
    tasks, rows, numbers = joint_BTF.shape
    size = _PANEL_ROWS if joint_BTF.device.type == "cpu" else rows
    spans = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
    panels = [covariance(context.take(span), context.take(slice(span.stop)), kernel) for span in spans]
    lower_BTT = joint_BTF.new_zeros(tasks, rows, rows)
    for span, terms in zip(spans, panels, strict=True):
        lower_BTT[:, span, : span.stop] = terms.total_BNT
    precision_BTT = precision(lower_BTT, kernel.amplitudes_B4[:, 3])
    coefficients_BTC = precision_BTT @ targets_BTC
    variance_B = (coefficients_BTC * targets_BTC).sum(2).mean(1).clamp_min(1e-6)
    scaled_BTC = coefficients_BTC / variance_B[:, None, None]

    rough, smooth, linear, _ = kernel.amplitudes_B4[:, :, None, None].unbind(1)
    numbers_BF22, codes_BE22 = (joint_BTF.new_zeros(tasks, count, 2, 2) for count in (numbers, codes_BTE.shape[2]))
    traces_B42, degrees_BT2 = joint_BTF.new_zeros(tasks, 4, 2), joint_BTF.new_zeros(tasks, rows, 2)
    numbers_BF22[..., 1, 0] = (coefficients_BTC.mT @ additive_BTF).square().sum(1) / variance_B.unsqueeze(1)
    for span, terms in zip(spans, panels, strict=True):
        seen = slice(span.stop)
        # -2 dk/d(d^2)
        slope_BNT = (rough * terms.rough_BNT).div_(terms.distance_BNT).addcmul_(smooth, terms.smooth_BNT)
        slope_BNT.diagonal(span.start, 1, 2).zero_()
        both_B2NT = torch.stack([coefficients_BTC[:, span] @ scaled_BTC[:, seen].mT, precision_BTT[:, span, seen]], 1)
        both_B2NT[..., : span.start] *= 2  # each of these pairs stands for its mirror image too
        for place, term_BNT in enumerate((terms.rough_BNT, terms.smooth_BNT)):
            traces_B42[:, place] += (both_B2NT * term_BNT.unsqueeze(1)).sum((2, 3))
        traces_B42[:, 3] += both_B2NT.diagonal(span.start, 2, 3).sum(2)
        numbers_BF22[..., 1, 1] += (both_B2NT[:, 1] @ additive_BTF[:, seen]).mul_(additive_BTF[:, span]).sum(1)
        # Sums (a_f - b_f)^2 over the pairs for every f with one matrix product, as a graph Laplacian does.
        mixed_B2NT = both_B2NT * slope_BNT.unsqueeze(1)
        degrees_BT2[:, span] += mixed_B2NT.sum(3).mT / 2
        degrees_BT2[:, seen] += mixed_B2NT.sum(2).mT / 2
        products_B2NF = (mixed_B2NT.flatten(1, 2) @ joint_BTF[:, seen]).unflatten(1, (2, -1))
        numbers_BF22[:, :, 0] += products_B2NF.mul_(joint_BTF[:, None, span]).sum(2).mT
        if codes_BTE.shape[2]:
            for place, pairs_B2NT in enumerate((mixed_B2NT, both_B2NT)):
                codes_BE22[:, :, place] += (pairs_B2NT.flatten(2) @ terms.equal_BEF.mT).mT
    numbers_BF22[:, :, 0] -= joint_BTF.square().mT @ degrees_BT2
    codes_BE22[:, :, 0] -= degrees_BT2.sum(1, keepdim=True)
    weights_BF22 = torch.cat([numbers_BF22, codes_BE22 * kernel.code_weights_BWE.mT.unsqueeze(3)], 1)
    traces_B42[:, 2] = weights_BF22[:, :, 1].sum(1)
    weights_BF22[:, :, 1] *= linear

    residuals_BTC = coefficients_BTC / precision_BTT.diagonal(dim1=1, dim2=2).unsqueeze(2)
    error_B = residuals_BTC.square().sum(2).mean(1)
    return Gradients(weights_BF22, traces_B42 * kernel.amplitudes_B4.unsqueeze(2), error_B, variance_B)
