"""The Muon-AdamW optimiser of Appendix C.

`torch.optim.Muon` always orthogonalises in bfloat16, one matrix at a time. The paper trains in float32, and a small
model spends most of its update on per-matrix overhead, so Muon is written out here, batched over equal shapes.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from somtab.config.training import TrainingConfig
from somtab.model.native import library, operations
from somtab.model.network import SOMTab

# Muon's quintic iteration: it moves every singular value to about 1 in a few steps, and does not converge further.
_QUINTIC = (3.4445, -4.7750, 2.0315)
# An orthogonal update times 0.2 sqrt(max(rows, columns)) has AdamW's typical size, so one rate serves both.
_ADAMW_RMS = 0.2


def orthogonalise(matrices: Tensor, steps: int) -> Tensor:
    """Newton-Schulz iterations on a stack [count, rows, columns]."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT, steps).mT
    a, b, c = _QUINTIC
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp_min(1e-7)
    if library.takes(x):
        return operations.newton_schulz(x, steps, _QUINTIC)
    for _ in range(steps):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class MuonAdamW:
    """Muon for the weight matrices that are not embeddings, and AdamW for everything else."""

    def __init__(self, model: SOMTab, config: TrainingConfig) -> None:
        self.config = config
        matrices = {id(module.weight) for module in model.modules() if isinstance(module, nn.Linear)}
        matrices -= {id(parameter) for parameter in model.embedding_parameters()}
        self.muon = {name: p for name, p in model.named_parameters() if id(p) in matrices}
        self.adamw = {name: p for name, p in model.named_parameters() if id(p) not in matrices}

        by_shape: dict[torch.Size, list[str]] = defaultdict(list)
        for name, parameter in self.muon.items():
            by_shape[parameter.shape].append(name)
        self._stacks = [(names, self.muon[names[0]].new_zeros(len(names), *shape)) for shape, names in by_shape.items()]

        self._moments = {
            kind: [p.new_zeros(() if kind == "step" else p.shape) for p in self.adamw.values()]
            for kind in ("step", "exp_avg", "exp_avg_sq")
        }

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Update every parameter from its gradient."""
        beta = self.config.muon_momentum
        for names, momentum in self._stacks:
            gradients = torch.stack([_gradient(self.muon[name]) for name in names])
            momentum.lerp_(gradients, 1 - beta)
            updates = orthogonalise(gradients.lerp_(momentum, beta), self.config.newton_schulz_steps)  # Nesterov
            size = learning_rate * _ADAMW_RMS * math.sqrt(max(momentum.shape[1:]))
            for name, update in zip(names, updates, strict=True):
                if self.config.weight_decay:
                    self.muon[name].mul_(1 - learning_rate * self.config.weight_decay)
                self.muon[name].sub_(update, alpha=size)
        # The kernel behind `torch.optim.AdamW(fused=True)`. Building that class imports the compiler, for seconds.
        parameters, (beta1, beta2) = list(self.adamw.values()), self.config.adam_betas
        steps, means, squares = self._moments.values()
        torch._foreach_add_(steps, 1)
        torch._fused_adamw_(
            *(tuple(parameters), [_gradient(p) for p in parameters], means, squares, (), steps),
            lr=learning_rate,
            beta1=beta1,
            beta2=beta2,
            weight_decay=self.config.weight_decay,
            eps=self.config.adam_eps,
            amsgrad=False,
            maximize=False,
        )

    def state(self) -> Mapping[str, Tensor]:
        """The live state, under `<parameter>/<kind>` names. Copying into it restores a checkpoint."""
        state: dict[str, Tensor] = {}
        for names, momentum in self._stacks:
            state |= {f"{name}/momentum": tensor for name, tensor in zip(names, momentum, strict=True)}
        for kind, tensors in self._moments.items():
            state |= {f"{name}/{kind}": tensor for name, tensor in zip(self.adamw, tensors, strict=True)}
        return state


def _gradient(parameter: Tensor) -> Tensor:
    assert parameter.grad is not None, "the learner gives every parameter a gradient buffer"
    return parameter.grad
