"""The model, its optimiser and its step count: everything that a checkpoint holds, and how one step changes it."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from somtab.config.recipe import Recipe
from somtab.errors import SomtabError
from somtab.model import cpu
from somtab.training.batches import MicroBatch
from somtab.training.initial import initial_model
from somtab.training.objective import task_scores
from somtab.training.optimizer import MuonAdamW
from somtab.training.schedule import Address

# Fused CUDA kernels want each gradient to start on a 16-byte boundary.
_ALIGN = 4


class Totals(NamedTuple):
    """What every rank knows after a step's all-reduce."""

    loss: float
    accuracy: float
    data_wait: float
    """Seconds, as a mean over ranks."""
    stop_requests: float
    grad_norm: float

    @property
    def finite(self) -> bool:
        """Whether the gradient may reach the weights."""
        return math.isfinite(self.loss) and math.isfinite(self.grad_norm)


def allow_tf32(allowed: bool) -> None:
    """cuDNN's convolutions and Triton's products, and so mamba-ssm's kernels, use TF32 unless told otherwise."""
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = allowed
    os.environ.setdefault("TRITON_F32_DEFAULT", "tf32" if allowed else "ieee")


class Learner:
    """One rank's replica. With a default process group, all ranks keep equal weights."""

    def __init__(self, recipe: Recipe, device: torch.device | str = "cpu", init_folder: Path | None = None) -> None:
        self.recipe, self.device, self.step = recipe, torch.device(device), 0
        self.world_size = distributed.get_world_size() if distributed.is_initialized() else 1
        self.model = initial_model(recipe, init_folder).to(self.device).train().requires_grad_()
        self.optimizer = MuonAdamW(self.model, recipe.training)
        if self.device.type == "cuda":
            allow_tf32(recipe.training.precision == "tf32")
        else:
            cpu.keep_freed_memory()

        # The gradients and the step's statistics are views of one buffer, so a step takes a single all-reduce
        # however many micro-batches each rank was dealt.
        parameters = list(self.model.parameters())
        sizes = [math.ceil(p.numel() / _ALIGN) * _ALIGN for p in parameters]
        self._buffer = torch.zeros(sum(sizes) + 4, device=self.device)
        self.gradient, self._statistics = self._buffer[:-4], self._buffer[-4:]
        for parameter, view in zip(parameters, self.gradient.split(sizes), strict=True):
            parameter.grad = view[: parameter.numel()].view_as(parameter)
            if self.world_size > 1:
                distributed.broadcast(parameter.detach(), src=0)

    def accumulate(self, batches: Sequence[MicroBatch]) -> None:
        """Compute this rank's share of the gradient of the mean loss over the global batch."""
        config = self.recipe.training
        self._buffer.zero_()
        for batch in batches:
            self.model.recompute = batch.X.size > config.recompute_above
            try:
                with torch.autocast(self.device.type, torch.bfloat16, enabled=config.precision == "bfloat16"):
                    losses, accuracies = task_scores(self.model, batch, self.device)
                (losses.sum() / config.batch_size).backward()
            except torch.OutOfMemoryError as error:
                raise SomtabError(
                    f"task {batch.addresses[0]}, of {batch.X.shape[1]} rows by {batch.X.shape[2]} features, does not "
                    f"fit in memory on {self.device}. Resume with training.recompute_above below {batch.X.size}."
                ) from error
            self._statistics[:2] += torch.stack([losses.detach().sum(), accuracies.sum()]) / config.batch_size

    def reduce(self, data_wait: float = 0.0, stop: bool = False) -> Totals:
        """Sum over ranks. Reading the result is the one place in a step where the host waits for the device."""
        self._statistics[2].fill_(data_wait / self.world_size)
        self._statistics[3].fill_(float(stop))
        if self.world_size > 1:
            distributed.all_reduce(self._buffer)
        # A sum of squares is pairwise, and stays accurate over 28M values where float32 `norm` on a CPU does not.
        norm = self.gradient.square().sum(0, keepdim=True).sqrt()
        return Totals(*torch.cat([self._statistics, norm]).tolist())

    def update(self, grad_norm: float, learning_rate: float) -> None:
        """Clip the gradient and apply it."""
        if grad_norm > self.recipe.training.clip_norm:
            self.gradient.mul_(self.recipe.training.clip_norm / grad_norm)
        self.optimizer.step(learning_rate)

    def non_finite_tasks(self, batches: Sequence[MicroBatch]) -> list[Address]:
        """Run a bad step's tasks one at a time, on every rank, to find those at fault."""
        found = []
        for batch in batches:
            for i, address in enumerate(batch.addresses):
                one = slice(i, i + 1)
                arrays = {name: getattr(batch, name)[one] for name in ("addresses", "X", "y", "n_features", "infos")}
                self.accumulate([replace(batch, **arrays)])
                if not self._buffer.square().sum().isfinite():
                    found.append(address)
        if self.world_size == 1:
            return found
        gathered: list[list[Address]] = [[] for _ in range(self.world_size)]
        distributed.all_gather_object(gathered, found)
        return sorted(address for addresses in gathered for address in addresses)

    def state_tensors(self) -> dict[str, Tensor]:
        """A copy, on the CPU, of the weights (`model/...`) and the optimiser state (`optimizer/...`)."""
        return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in self._state().items()}

    @torch.no_grad()
    def load_state(self, step: int, tensors: Mapping[str, Tensor]) -> None:
        """Go on from what `state_tensors` gave after `step`."""
        state = self._state()
        for name in sorted({*state, *tensors}):
            if name not in state or name not in tensors or state[name].shape != tensors[name].shape:
                raise SomtabError(f"the checkpoint of step {step} does not fit this recipe's model at '{name}'.")
        for name, tensor in state.items():
            tensor.copy_(tensors[name])
        self.step = step

    def _state(self) -> dict[str, Tensor]:
        weights = {f"model/{name}": tensor for name, tensor in self.model.state_dict().items()}
        return weights | {f"optimizer/{name}": tensor for name, tensor in self.optimizer.state().items()}
