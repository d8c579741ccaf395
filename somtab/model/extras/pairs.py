"""A read over pairs of columns. A set read sees one column, and so nothing of what two say only together.

A column takes part by two shapes, its value and its bend, which span any effect of three levels. F counts the shapes
of all columns.
"""

from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import ModelConfig
from somtab.model.paper.context import Context
from somtab.model.paper.layers import Linear, at_least_float32

SHAPES = 2
_FACTS, _HIDDEN = 5, 16
_DESCENT_STEPS = 4
_FIRST_BAR = 3.5
"""Before training, a pair is half believed at this z-score."""


class Shaping(NamedTuple):
    """What makes each column's shapes uncorrelated over the context, with a mean of 0 and a variance near 1."""

    mean_B1M: Tensor
    scale_B1M: Tensor
    level_B1M: Tensor
    tilt_B1M: Tensor
    bend_scale_B1M: Tensor

    @classmethod
    def of(cls, values_BTM: Tensor) -> Self:
        """The small constants leave a constant column, and the bend of a column of two values, near zero."""
        mean_B1M = values_BTM.mean(1, keepdim=True)
        scale_B1M = ((values_BTM - mean_B1M).square().mean(1, keepdim=True) + 1e-3).rsqrt()
        line_BTM = (values_BTM - mean_B1M) * scale_B1M
        level_B1M, tilt_B1M = line_BTM.square().mean(1, keepdim=True), line_BTM.pow(3).mean(1, keepdim=True)
        bend_BTM = line_BTM.square() - level_B1M - tilt_B1M * line_BTM
        return cls(mean_B1M, scale_B1M, level_B1M, tilt_B1M, (bend_BTM.square().mean(1, keepdim=True) + 0.05).rsqrt())

    def shapes(self, values_BNM: Tensor) -> Tensor:
        """Return [B, N, F]."""
        line_BNM = (values_BNM - self.mean_B1M) * self.scale_B1M
        bend_BNM = (line_BNM.square() - self.level_B1M - self.tilt_B1M * line_BNM) * self.bend_scale_B1M
        return torch.cat([line_BNM, bend_BNM], dim=2).clamp(-4, 4)


class PairSummary(NamedTuple):
    """What the context says of every pair."""

    shaping: Shaping
    effects_BFFC: Tensor
    strength_BM: Tensor


class PairRead(nn.Module):
    """Each class's covariance with the product of two shapes, kept as far as a small network believes it.

    A row is told what the pairs say of its label, and a cell how much the pairs of its column say in all.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.classes = config.max_classes
        self.up, self.down = Linear(_FACTS, _HIDDEN), Linear(_HIDDEN, 1, gain=0.3)
        self.to_cell = nn.Parameter(torch.randn(config.width) / 6)
        self.to_row = Linear(self.classes, config.row_width, bias=False)

    def forward(
        self, X_BNM: Tensor, classes_BT: Tensor, live_BM: Tensor, context: Context, chances_BNC: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return a term [M x B, 1, E] of the cells, and one [B, N, D] of the rows. Padding is not `live`.

        With `chances_BNC`, the pairs explain only what those leave open.
        """
        with torch.autocast(X_BNM.device.type, enabled=False):
            values_BNM = at_least_float32(X_BNM).masked_fill(~live_BM.unsqueeze(1), 0).tanh()
            summary = context.summarise(partial(self._summarise, classes_BT, live_BM, chances_BNC), values_BNM)
            votes_BNC = _votes(summary.shaping.shapes(values_BNM), summary.effects_BFFC)
        of_cells_G1E = summary.strength_BM.T.reshape(-1, 1, 1).to(self.to_cell.dtype) * self.to_cell
        return of_cells_G1E, self.to_row(votes_BNC.asinh().to(self.to_row.weight.dtype))

    def _summarise(
        self, classes_BT: Tensor, live_BM: Tensor, chances_BNC: Tensor | None, values_BTM: Tensor
    ) -> PairSummary:
        (tasks, rows, features), shaping = values_BTM.shape, Shaping.of(values_BTM)
        shapes_BTF = shaping.shapes(values_BTM)
        labels_BTC = functional.one_hot(classes_BT, self.classes).to(values_BTM.dtype)
        shares_B1C = labels_BTC.mean(1, keepdim=True)
        expected_BTC = shares_B1C if chances_BNC is None else chances_BNC[:, :rows]
        errors_BTC = _less_single_effects((labels_BTC - expected_BTC) * (shares_B1C + 1 / rows).rsqrt(), shapes_BTF)
        products_BTF = (shapes_BTF.unsqueeze(3) * errors_BTC.unsqueeze(2)).flatten(2)
        sums_BFFC = (shapes_BTF.mT @ products_BTF).unflatten(2, (-1, self.classes))

        squares_BTF = shapes_BTF.square()
        noise_BFF = squares_BTF.mT @ (squares_BTF * errors_BTC.square().sum(2, keepdim=True)) + 1
        freedom_B11 = ((shares_B1C > 0).sum(2, keepdim=True) - 1).clamp_min(1).to(values_BTM.dtype)
        likeness_BFF = (shapes_BTF.mT @ shapes_BTF / rows).abs()
        kept_BFF = self._believe(sums_BFFC.square().sum(3) / noise_BFF, freedom_B11, likeness_BFF, live_BM)
        effects_BFFC = sums_BFFC * (kept_BFF / (squares_BTF.mT @ squares_BTF + 1)).unsqueeze(3)

        # Like columns repeat one effect many times, so the sum over all pairs is scaled to fit the errors.
        votes_BTC = _votes(shapes_BTF, effects_BFFC)
        fit_B = (2 * (effects_BFFC * sums_BFFC).sum((1, 2, 3)) + 1) / (votes_BTC.square().sum((1, 2)) + 1)
        effects_BFFC = effects_BFFC * fit_B.clamp(0, 1).view(-1, 1, 1, 1)
        explained_BM = (effects_BFFC * sums_BFFC).sum((2, 3)).view(tasks, SHAPES, features).sum(1) / rows
        return PairSummary(shaping, effects_BFFC, 3 * (explained_BM + 1e-3).sqrt())

    def _believe(self, ratio_BFF: Tensor, freedom_B11: Tensor, likeness_BFF: Tensor, live_BM: Tensor) -> Tensor:
        """Return the share of each effect to keep. Where a pair says nothing, `ratio` is a reduced chi-square."""
        tasks, features = live_BM.shape
        own_BFF = _z_score(ratio_BFF, freedom_B11)
        ratio_BMM = ratio_BFF.view(tasks, SHAPES, features, SHAPES, features).mean((1, 3))
        joint_BFF = _z_score(ratio_BMM, freedom_B11 * SHAPES**2).repeat(1, SHAPES, SHAPES)
        width_B11 = live_BM.sum(1).view(-1, 1, 1).to(own_BFF.dtype).log() - 2.5
        facts = (own_BFF / 4).asinh(), (joint_BFF / 4).asinh(), 2 * likeness_BFF, width_B11, freedom_B11.log()
        facts_BFFK = torch.stack(torch.broadcast_tensors(*facts), dim=3).to(self.up.weight.dtype)
        learnt_BFF = 2 * self.down(functional.gelu(self.up(facts_BFFK))).squeeze(3)
        apart_MM = ~torch.eye(features, dtype=torch.bool, device=live_BM.device)
        paired_BFF = (apart_MM & live_BM.unsqueeze(1) & live_BM.unsqueeze(2)).repeat(1, SHAPES, SHAPES)
        return (2 * (learnt_BFF + torch.maximum(own_BFF, joint_BFF) - _FIRST_BAR)).sigmoid() * paired_BFF


def _votes(shapes_BNF: Tensor, effects_BFFC: Tensor) -> Tensor:
    """Return [B, N, C]: the sum of all pairs' effects, in which each pair stands twice."""
    partners_BNFC = (shapes_BNF @ effects_BFFC.flatten(2)).unflatten(2, effects_BFFC.shape[2:])
    return (shapes_BNF.unsqueeze(2) @ partners_BNFC).squeeze(2)


def _less_single_effects(errors_BTC: Tensor, shapes_BTF: Tensor) -> Tensor:
    """A few steps of steepest descent take off most of what the columns explain one by one."""
    for _ in range(_DESCENT_STEPS):
        step_BTC = shapes_BTF @ (shapes_BTF.mT @ errors_BTC)
        length_B1C = (step_BTC * errors_BTC).sum(1, keepdim=True) / (step_BTC.square().sum(1, keepdim=True) + 1e-6)
        errors_BTC = errors_BTC - length_B1C * step_BTC
    return errors_BTC


def _z_score(ratio: Tensor, freedom: Tensor) -> Tensor:
    """Wilson and Hilferty's approximation: the cube root of a reduced chi-square is nearly normal."""
    variance = 2 / (9 * freedom)
    return ((ratio + 1e-6) ** (1 / 3) - 1 + variance) * variance.rsqrt()
