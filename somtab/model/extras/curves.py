"""Each column's effect on the label, as a curve over its ranks. A few slots cannot hold such fine detail.

The curves of all columns are fitted to the context together, and nothing in that fit is learnt. The network learns
what to make of them. K counts a column's bins.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.base import TaskKind
from somtab.config.model import ModelConfig
from somtab.model.paper.context import Context
from somtab.model.paper.layers import Linear, Norm

_EDGES = 24
_BINS = 2 * _EDGES + 1
"""A value on an edge has a bin of its own, so common values stand apart. So does 0, which is what a gap becomes."""
_ROUNDS, _RATE, _TRIES = 10, 0.9, 4
_RIDGE = 4.0
"""The inverse of an effect's variance before any row is seen."""
_SPIKE_BAR, _LEVELS_BAR, _COLUMN_BAR = 2.0, 1.0, 0.5
"""The evidence, in nats, that these must bring before they count as much as a step or as no effect."""
_FIRST_TRUST = 0.6


class Curves(NamedTuple):
    """What the context says of every column."""

    edges_BMK: Tensor
    effects_BMKC: Tensor
    base_B1C: Tensor
    strength_BM: Tensor


class Told(NamedTuple):
    """What the curves say of the rows at hand: a term of the cells, one of the rows, and each class's chance."""

    cells_GNE: Tensor
    rows_BND: Tensor
    chances_BNC: Tensor


class CurveRead(nn.Module):
    """A cell is told its own effect and its column's strength, a row their sum, and the logits a share of that sum."""

    def __init__(self, config: ModelConfig, task: TaskKind) -> None:
        super().__init__()
        self.classes = config.max_classes
        self.to_cell = Linear(self.classes + 1, config.width, gain=0.7, bias=False)
        self.to_row = Linear(2 * self.classes, config.row_width, gain=0.7, bias=False)
        if task == "classification":
            self.norm, self.trust = Norm(config.row_width), Linear(config.row_width, 1, gain=0.1)

    def forward(self, X_BNM: Tensor, classes_BT: Tensor, live_BM: Tensor, context: Context) -> Told:
        """Padding is not `live`, and has no effect."""
        with torch.no_grad(), torch.autocast(X_BNM.device.type, enabled=False):
            values_BNM = X_BNM.float().masked_fill(~live_BM.unsqueeze(1), 0)
            curves = context.summarise(lambda known_BTM: fit_curves(known_BTM, classes_BT, self.classes), values_BNM)
            effects_MBNC = curves.effects_BMKC.flatten(0, 2)[_places(curves.edges_BMK, values_BNM).permute(2, 0, 1)]
            chances_BNC = (curves.base_B1C + effects_MBNC.sum(0)).softmax(2)
            strength_MBN1 = curves.strength_BM.T[..., None, None].expand(*effects_MBNC.shape[:3], 1)
            cells_GNF = torch.cat([effects_MBNC, strength_MBN1], dim=3).flatten(0, 1).mul_(3).asinh_()
            rows_BNF = torch.cat([3 * chances_BNC, (100 * chances_BNC).log1p() / 2], dim=2)
        dtype = self.to_row.weight.dtype
        return Told(self.to_cell(cells_GNF.to(dtype)), self.to_row(rows_BNF.to(dtype)), chances_BNC)

    def logits(self, queries_BQD: Tensor, chances_BQC: Tensor) -> Tensor:
        """Return a term [B, Q, C] of the logits. Each query says how far to trust the curves."""
        return (_FIRST_TRUST + self.trust(self.norm(queries_BQD)).float()) * (chances_BQC + 1e-4).log()


def fit_curves(values_BTM: Tensor, classes_BT: Tensor, classes: int) -> Curves:
    """Each round proposes a change to every column's curve, and takes a Newton step along their sum."""
    (tasks, rows, features), device = values_BTM.shape, values_BTM.device
    ordered_BMT, order_BMT = values_BTM.mT.contiguous().sort(stable=True)
    ranks_K = (2 * torch.arange(_EDGES - 1, device=device) + 1) * rows // (2 * _EDGES - 2)
    edges_BMK = functional.pad(ordered_BMT[..., ranks_K], (0, 1)).sort().values
    places_BTM = _places(edges_BMK, values_BTM)
    bins = _Bins(places_BTM, order_BMT, ordered_BMT)

    labels_BTC = functional.one_hot(classes_BT, classes).to(values_BTM.dtype)
    counts_B1C = labels_BTC.sum(1, keepdim=True)
    base_B1C = (counts_B1C / rows).log()
    share_B111 = 1 - 1 / labels_BTC.any(1).sum(1).view(-1, 1, 1, 1).to(values_BTM.dtype)
    logits_BTC, effects_BMKC = base_B1C.expand(-1, rows, -1), values_BTM.new_zeros(tasks, features, _BINS, classes)
    for _ in range(_ROUNDS):
        chances_BTC = logits_BTC.softmax(2)
        errors_BTC, weights_BTC = labels_BTC - chances_BTC, chances_BTC * (1 - chances_BTC)
        change_BMKC = _propose(bins.total(errors_BTC), bins.total(weights_BTC), bins, share_B111)
        move_BTC = functional.embedding_bag(places_BTM.flatten(0, 1), change_BMKC.flatten(0, 2), mode="sum")
        move_BTC = move_BTC.view(tasks, rows, classes)
        length_B11 = _step_length(logits_BTC, classes_BT, errors_BTC, move_BTC)
        effects_BMKC = effects_BMKC + length_B11.unsqueeze(1) * change_BMKC
        logits_BTC = logits_BTC + length_B11 * move_BTC
        shift_B1C = ((counts_B1C + 0.5) / (logits_BTC.softmax(2).sum(1, keepdim=True) + 0.5)).log()
        base_B1C, logits_BTC = base_B1C + shift_B1C, logits_BTC + shift_B1C

    mean_BM1C = (effects_BMKC * bins.counts_BMK1).sum(2, keepdim=True) / rows
    effects_BMKC = effects_BMKC - mean_BM1C
    strength_BM = ((effects_BMKC.square() * bins.counts_BMK1).sum((2, 3)) / rows).sqrt()
    return Curves(edges_BMK, effects_BMKC, base_B1C + mean_BM1C.sum(1), strength_BM)


def _step_length(logits_BTC: Tensor, classes_BT: Tensor, errors_BTC: Tensor, move_BTC: Tensor) -> Tensor:
    """Newton's length [B, 1, 1], or the part of it that fits best: it overshoots where a class is rare."""
    chances_BTC = logits_BTC.softmax(2)
    spread_BTC = chances_BTC * (move_BTC - (chances_BTC * move_BTC).sum(2, keepdim=True)).square()
    newton_B = (errors_BTC * move_BTC).sum((1, 2)) / (spread_BTC.sum((1, 2)) + 1e-3)
    lengths_BL = _RATE * newton_B.clamp(0, 1).unsqueeze(1) / 2.5 ** torch.arange(_TRIES, device=move_BTC.device)
    tried_BCTL = logits_BTC.mT.unsqueeze(3) + move_BTC.mT.unsqueeze(3) * lengths_BL[:, None, None]
    losses_BTL = functional.cross_entropy(tried_BCTL, classes_BT.unsqueeze(2).expand(-1, -1, _TRIES), reduction="none")
    return lengths_BL.gather(1, losses_BTL.sum(1).argmin(1, keepdim=True)).unsqueeze(2)


def _places(edges_BMK: Tensor, values_BNM: Tensor) -> Tensor:
    """Each cell's place [B, N, M] among the bins of all tasks and columns."""
    values_BMN, (tasks, features, _) = values_BNM.mT.contiguous(), edges_BMK.shape
    bins_BMN = torch.searchsorted(edges_BMK, values_BMN) + torch.searchsorted(edges_BMK, values_BMN, right=True)
    first_BM1 = _BINS * torch.arange(tasks * features, device=edges_BMK.device).view(tasks, features, 1)
    return (first_BM1 + bins_BMN).mT.contiguous()


class _Bins:
    """The context rows of every bin. They lie together once a column is sorted."""

    def __init__(self, places_BTM: Tensor, order_BMT: Tensor, ordered_BMT: Tensor) -> None:
        (tasks, features, rows), device = order_BMT.shape, order_BMT.device
        self._shape = tasks, features, _BINS, -1
        self._rows = (order_BMT + rows * torch.arange(tasks, device=device).view(-1, 1, 1)).flatten()
        places = torch.arange(tasks * features * _BINS + 1, device=device)
        self._starts = torch.searchsorted(places_BTM.mT.gather(2, order_BMT).flatten(), places)
        self.counts_BMK1 = self._starts.diff().view(self._shape).to(ordered_BMT.dtype)
        middles = ((self._starts[:-1] + self._starts[1:]) // 2).view(tasks, features, _BINS)
        first_BM1 = rows * torch.arange(tasks * features, device=device).view(tasks, features, 1)
        self.medians_BMK1 = ordered_BMT.gather(2, (middles - first_BM1).clamp_max(rows - 1)).unsqueeze(3)
        # The logarithm of each place's chance, where there is one step or one spike.
        self.step_prior_BMK1 = _evenly((self.counts_BMK1 > 0) & (self.counts_BMK1.cumsum(2) < rows))
        self.spike_prior_BMK1 = _evenly(self.counts_BMK1 > 1) - _SPIKE_BAR

    def total(self, values_BTC: Tensor) -> Tensor:
        """Return each bin's sum [B, M, K, C]."""
        sums = functional.embedding_bag(self._rows, values_BTC.flatten(0, 1), self._starts[:-1], mode="sum")
        return sums.view(self._shape)


def _evenly(allowed_BMK1: Tensor) -> Tensor:
    return (allowed_BMK1 / allowed_BMK1.sum(2, keepdim=True).clamp_min(1)).log()


def _propose(errors_BMKC: Tensor, weights_BMKC: Tensor, bins: _Bins, share_B111: Tensor) -> Tensor:
    """Average one step, one spike, a line and free levels by their evidence. A column with little stays as it is.

    `share_B111` of the classes are free, since their errors sum to zero.
    """

    def weigh(sums_BMKC: Tensor, variances_BMKC: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of each contrast's Bayes factor, and its posterior mean."""
        precisions_BMKC = variances_BMKC + _RIDGE
        means_BMKC = sums_BMKC / precisions_BMKC
        twice_BMKC = sums_BMKC * means_BMKC - (precisions_BMKC / _RIDGE).log()
        return twice_BMKC.sum(3, keepdim=True) * (share_B111 / 2), means_BMKC

    total_BM1C = weights_BMKC.sum(2, keepdim=True) + 1e-6
    parts_BMKC = weights_BMKC / total_BM1C
    errors_BMKC = errors_BMKC - errors_BMKC.sum(2, keepdim=True) * parts_BMKC
    below_BMKC = parts_BMKC.cumsum(2)
    offsets_BMKC = bins.medians_BMK1 - (bins.medians_BMK1 * parts_BMKC).sum(2, keepdim=True)
    moments = ((offsets_BMKC * x).sum(2, keepdim=True) for x in (errors_BMKC, offsets_BMKC * weights_BMKC))

    for_steps, steps_BMKC = weigh(errors_BMKC.cumsum(2), (total_BM1C * below_BMKC * (1 - below_BMKC)).relu())
    for_spikes, spikes_BMKC = weigh(errors_BMKC, weights_BMKC * (1 - parts_BMKC))
    for_line, slope_BM1C = weigh(*moments)
    for_levels = for_spikes.sum(2, keepdim=True) - _LEVELS_BAR
    evidence = torch.cat(
        [for_steps + bins.step_prior_BMK1, for_spikes + bins.spike_prior_BMK1, for_line, for_levels], 2
    )
    of_steps, of_spikes, of_line, of_levels = evidence.softmax(2).split([_BINS, _BINS, 1, 1], dim=2)

    change_BMKC = (of_spikes + of_levels) * spikes_BMKC + of_line * slope_BM1C * offsets_BMKC
    change_BMKC = change_BMKC - (of_steps * steps_BMKC).cumsum(2) + of_steps * steps_BMKC
    change_BMKC = change_BMKC - (change_BMKC * parts_BMKC).sum(2, keepdim=True)
    return change_BMKC * (evidence.logsumexp(2, keepdim=True) - _COLUMN_BAR).sigmoid()
