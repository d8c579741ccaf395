"""What the labels say of each column alone: where it has thresholds, and whether its values are categories."""

import torch
from torch import Tensor
from torch.nn import functional

from somtab.model.kernel.labels import Labels

STEPS = 4
"""Thresholds that a column may get."""


def thresholds(X_BTM: Tensor, labels: Labels) -> Tensor:
    """Return [B, M, STEPS]: the values at which the mean target changes most, by binary segmentation.

    A change that the best cut of a column of noise could match gives an infinite threshold, which no value passes.
    """
    sorted_BMT, order_BMT = X_BTM.mT.sort(dim=2, stable=True)
    rows = sorted_BMT.shape[2]
    sums_BMTC = labels.targets_BTC.unsqueeze(1).take_along_dim(order_BMT.unsqueeze(3), 2).cumsum(2)
    # Place i is the cut after row i, and each place knows the ends of the segment that it lies in.
    next_BMT = functional.pad(sorted_BMT[..., 1:], (0, 1), value=torch.inf)
    open_BMT = (next_BMT > sorted_BMT) & next_BMT.isfinite()
    counts_T1 = torch.arange(1, rows + 1, dtype=X_BTM.dtype, device=X_BTM.device).unsqueeze(1)
    totals_BMTF = torch.cat([counts_T1.expand(*sorted_BMT.shape, 1), sums_BMTC], 3)
    start_BMTF, end_BMTF = torch.zeros_like(totals_BMTF), totals_BMTF[:, :, -1:]
    chance_B11 = 1 + 4.2 / labels.outputs_B11.sqrt() + 5 / labels.outputs_B11
    found = []
    for _ in range(STEPS):
        left_BMTF, whole_BMTF = totals_BMTF - start_BMTF, end_BMTF - start_BMTF
        share_BMT1 = left_BMTF[..., :1] / whole_BMTF[..., :1]
        excess_BMT = (left_BMTF - share_BMT1 * whole_BMTF).square().sum(3)
        gain_BMT = excess_BMT * open_BMT / (left_BMTF[..., 0] * (1 - share_BMT1[..., 0]) + 1)
        gain_BM1, place_BM1 = gain_BMT.max(2, keepdim=True)
        middle_BM1 = (sorted_BMT.gather(2, place_BM1) + next_BMT.gather(2, place_BM1)) / 2
        found.append(torch.where(gain_BM1 > chance_B11, middle_BM1, torch.inf))

        cut_BM1F = totals_BMTF.take_along_dim(place_BM1.unsqueeze(3), 2)
        inside_BMT1 = (start_BMTF[..., :1] < cut_BM1F[..., :1]) & (cut_BM1F[..., :1] <= end_BMTF[..., :1])
        after_BMT1 = counts_T1 > cut_BM1F[..., :1]
        start_BMTF = torch.where(inside_BMT1 & after_BMT1, cut_BM1F, start_BMTF)
        end_BMTF = torch.where(inside_BMT1 & ~after_BMT1, cut_BM1F, end_BMTF)
    return torch.cat(found, 2)


def level_statistics(X_BTM: Tensor, labels: Labels) -> Tensor:
    """Return [B, M, 4], about the pairs of rows that share a value of the column.

    The numbers are: how many such pairs a row is in; the correlation of their targets; its z-score; and the z-score
    that is left once the mean of each tenth of the column is taken off, which only a category keeps.
    """
    X_BMT, rows = X_BTM.mT.contiguous(), X_BTM.shape[1]
    level_BMT1 = torch.searchsorted(X_BMT.sort(2).values, X_BMT).clamp(max=rows - 1).unsqueeze(3)
    targets_BMTC = labels.targets_BTC.unsqueeze(1).expand(-1, X_BMT.shape[1], -1, -1)
    ones_BMT1, tenth_BMT1 = torch.ones_like(X_BMT).unsqueeze(3), level_BMT1 * min(10, rows) // rows
    rest_BMTC = targets_BMTC - _group_sums(targets_BMTC, tenth_BMT1) / _group_sums(ones_BMT1, tenth_BMT1)
    pairs_BM, whole_BM, rest_BM = (
        (values * (_group_sums(values, level_BMT1) - values)).sum((2, 3))
        for values in (ones_BMT1, targets_BMTC, rest_BMTC)
    )
    error_BM = (2 * (pairs_BM + 1) / labels.outputs_B11.squeeze(2)).sqrt()
    return torch.stack([pairs_BM / rows, whole_BM / (pairs_BM + 1), whole_BM / error_BM, rest_BM / error_BM], 2)


def _group_sums(values_BMTC: Tensor, group_BMT1: Tensor) -> Tensor:
    """For each row, the sum over its group."""
    group_BMTC = group_BMT1.expand_as(values_BMTC)
    return values_BMTC.new_zeros(values_BMTC.shape).scatter_add_(2, group_BMTC, values_BMTC).gather(2, group_BMTC)
