"""A learned optimiser of the kernel: a first guess from each column alone, then a few revisions."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.model.kernel import basis
from somtab.model.kernel.layers import MASKED, Mlp, pool, side_by_side
from somtab.model.kernel.process import Kernel, Labels, likelihood_gradients
from somtab.model.layers import Linear

# Logarithms of the squared reach, and of the rough, smooth, linear and noise amplitudes, before any learning.
_START = (0.0, -0.5, 0.0, -2.0, -1.5)
# With amplitudes that sum to about 1, this bounds the condition number to what float32 can solve.
_LEAST_NOISE = 1e-3


class Round(nn.Module):
    """Passes news among the numbers of a column, the columns and the task, and proposes a change of kernel."""

    def __init__(self, number_inputs: int, task_inputs: int, width: int, trust: float) -> None:
        super().__init__()
        self.number_input = Linear(number_inputs, width, gain=0.6)
        self.task_input = Linear(task_inputs, width, gain=0.6)
        self.number = Mlp(width, 2 * width, width)
        self.task = Mlp(3 * width, 2 * width, width)
        self.column = Mlp(3 * width, 2 * width, width)
        self.weight_change = Linear(width, 1, bias=False, gain=0.05)
        self.shape_change = Linear(width, len(_START), gain=0.05)
        self.trust = nn.Parameter(torch.tensor([trust]))  # in the plain statistical step, which the network corrects

    def forward(self, numbers_BMPH: Tensor, task_BH: Tensor, live_BMP1: Tensor) -> tuple[Tensor, Tensor]:
        """Return both states, updated."""
        numbers_BMPH = numbers_BMPH + self.number(numbers_BMPH)
        columns_BMH = pool(numbers_BMPH, live_BMP1)
        table_BH = pool(columns_BMH[..., : task_BH.shape[1]], live_BMP1.amax(2))
        task_BH = task_BH + self.task(side_by_side(task_BH, table_BH))
        return numbers_BMPH + self.column(side_by_side(columns_BMH, task_BH.unsqueeze(1))).unsqueeze(2), task_BH


class Tuner(nn.Module):
    """Chooses a task's kernel. The statistics that it reads carry no gradient, as in other learned optimisers."""

    def __init__(self, width: int, revisions: int) -> None:
        super().__init__()
        first = Round(basis.DESCRIPTORS + 7, 4, width, trust=0.5)
        self.rounds = nn.ModuleList([first, *(Round(9, 24, width, trust=1.0) for _ in range(revisions))])

    def forward(self, cells_BTMP: Tensor, descriptors_BMPD: Tensor, labels: Labels) -> tuple[Kernel, Tensor]:
        """Return the kernel, and a summary [B, H] of the task."""
        variance_BMP = cells_BTMP.square().mean(1)
        live_BMP = (variance_BMP > 1e-6).to(cells_BTMP.dtype)
        log_weights_BMP = torch.zeros_like(variance_BMP)
        shape_B5 = cells_BTMP.new_tensor(_START).expand(len(cells_BTMP), -1)
        numbers_BMPH = task_BH = cells_BTMP.new_zeros(())

        news, task_news, step_BMP = _marginal_news(cells_BTMP, variance_BMP, live_BMP, labels)
        news = side_by_side(descriptors_BMPD, news)
        for layer in self.rounds:
            assert isinstance(layer, Round)
            numbers_BMPH, task_BH = layer(
                numbers_BMPH + layer.number_input(news), task_BH + layer.task_input(task_news), live_BMP.unsqueeze(3)
            )
            change_BMP = layer.weight_change(functional.gelu(numbers_BMPH)).squeeze(3)
            log_weights_BMP = log_weights_BMP + change_BMP + layer.trust * step_BMP
            shape_B5 = shape_B5 + layer.shape_change(task_BH)
            kernel = _kernel(log_weights_BMP - MASKED * (1 - live_BMP), shape_B5, variance_BMP)
            if layer is not self.rounds[-1]:
                news, task_news, step_BMP = _likelihood_news(cells_BTMP, variance_BMP, live_BMP, labels, kernel)
        return kernel, task_BH


def _kernel(log_weights_BMP: Tensor, shape_B5: Tensor, variance_BMP: Tensor) -> Kernel:
    """Bound the free numbers, and make the weights' total separate from their shares."""
    shape_B5 = 8 * torch.tanh(shape_B5 / 8)
    total_B1 = (4 - functional.softplus(4 - shape_B5[:, :1])).exp()
    weights_BF = log_weights_BMP.flatten(1).softmax(1)
    weights_BF = weights_BF * total_B1 / (weights_BF * variance_BMP.flatten(1)).sum(1, keepdim=True).clamp_min(1e-6)
    shares_B3 = shape_B5[:, 1:4].softmax(1)
    amplitudes_B4 = torch.cat([shares_B3[:, :2], shares_B3[:, 2:] / total_B1, shape_B5[:, 4:].exp() + _LEAST_NOISE], 1)
    return Kernel((weights_BF + 1e-12).sqrt().unsqueeze(1), amplitudes_B4, total_B1.sqrt().unsqueeze(2))


@torch.no_grad()
def _marginal_news(cells_BTMP: Tensor, variance_BMP: Tensor, live_BMP: Tensor, labels: Labels) -> tuple[Tensor, ...]:
    """How much of each number's variance lies between the classes, the task's size, and a step by the former."""
    rows, rates_B11C = cells_BTMP.shape[1], labels.rates_B1C.unsqueeze(1)
    classes_B = (labels.rates_B1C > 0).sum((1, 2)).clamp_min(2).to(cells_BTMP.dtype)
    moments_BMPC = torch.einsum("btmp,btc->bmpc", cells_BTMP, labels.one_hot_BTC / rows).square()
    moments_BMPC /= variance_BMP.clamp_min(1e-6).unsqueeze(3)
    between_BMP = (moments_BMPC / rates_B11C.clamp_min(1e-9)).sum(3).clamp(max=1)
    explained_BMP = moments_BMPC.sum(3) / labels.spread_B11.square()
    evidence_BMP = (between_BMP * rows / (classes_B - 1)[:, None, None]).log1p()

    sizes = (
        torch.full_like(classes_B, math.log(rows / 200)),
        live_BMP.amax(2).sum(1).clamp(1, 100).log() - 2.3,
        classes_B.log() - 1,
        2 * labels.spread_B11.flatten().log() + 1,
    )
    size_B4 = torch.stack(sizes, 1)
    own = (2 * between_BMP.sqrt(), evidence_BMP / 2, (explained_BMP * rows).log1p() / 2, (1.01 - between_BMP).log())
    return side_by_side(torch.stack(own, 3), size_B4[:, None, None, :3]), size_B4, evidence_BMP


@torch.no_grad()
def _likelihood_news(
    cells_BTMP: Tensor, variance_BMP: Tensor, live_BMP: Tensor, labels: Labels, kernel: Kernel
) -> tuple[Tensor, ...]:
    """What the likelihood wants of each weight and of the kernel's shape, and a step in that direction."""
    gradients = likelihood_gradients(cells_BTMP.flatten(2) * kernel.gains_B1F, labels.targets_BTC, kernel.amplitudes_B4)
    # The one-hot columns are correlated. This is how many independent outputs they are worth.
    squares_B11, cubes_B11 = (labels.rates_B1C.pow(power).sum(2, keepdim=True) for power in (2, 3))
    outputs_B11 = labels.spread_B11**4 / (squares_B11 - 2 * cubes_B11 + squares_B11**2).clamp_min(1e-9)
    slopes_BMP2 = (gradients.weights_BF2 * outputs_B11.clamp(1, labels.rates_B1C.shape[2])).unflatten(
        1, (-1, basis.SIZE)
    )

    own_BMP4 = _squash(slopes_BMP2)
    share_BMP = (kernel.gains_B1F / kernel.reach_B11).square().view_as(variance_BMP) * variance_BMP
    relative_BMP = share_BMP * live_BMP.sum((1, 2), keepdim=True)
    shares_BMP2 = torch.stack([(share_BMP + 1e-4).log() / 3 + 2, (relative_BMP + 1e-2).log() / 2], 3)
    news = side_by_side(own_BMP4, shares_BMP2, _squash(slopes_BMP2.sum(2, keepdim=True))[..., 1:])

    state = (gradients.error_B + 0.01, kernel.reach_B11.flatten(), kernel.amplitudes_B4[:, 3] ** (1 / 3))
    state_B4 = torch.stack([*state, gradients.variance_B.sqrt()], 1).log()
    task_news = side_by_side(_squash(gradients.amplitudes_B42).flatten(1), _squash(slopes_BMP2.sum((1, 2))), state_B4)
    return news, task_news, own_BMP4[..., 3]


def _squash(slopes: Tensor) -> Tensor:
    """Fit and cost span many orders of magnitude: give each, their difference and their balance on a small scale."""
    fit, cost = slopes.unbind(-1)
    balance = 2 * (fit - cost) / (fit.abs() + cost.abs() + 1e-3)
    return torch.stack([fit.asinh() / 2, cost.asinh() / 2, (fit - cost).asinh(), balance], -1)
