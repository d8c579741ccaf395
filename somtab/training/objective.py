"""The pretraining loss: each task's mean cross-entropy over its query rows (Equation 1)."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from somtab.model.network import SOMTab
from somtab.training.batches import MicroBatch


def task_scores(model: SOMTab, batch: MicroBatch, device: torch.device) -> tuple[Tensor, Tensor]:
    """The loss and the accuracy of each task of a micro-batch."""
    X, y = _to_device(batch.X, device), _to_device(batch.y, device)
    is_padded = batch.n_features.min() < batch.X.shape[2]
    n_features = _to_device(batch.n_features, device) if is_padded else None
    y_context, y_query = y[:, : batch.n_context], y[:, batch.n_context :]

    logits = model(X, y_context, n_features).float()
    absent = torch.arange(logits.shape[2], device=device) > y_context.amax(1)[:, None, None]
    logits = logits.masked_fill(absent, -torch.inf)
    losses = functional.cross_entropy(logits.flatten(0, 1), y_query.flatten(), reduction="none")
    return losses.view_as(y_query).mean(1), (logits.argmax(2) == y_query).float().mean(1)


def _to_device(array: np.ndarray, device: torch.device) -> Tensor:
    """Always a copy: arrays from the object store are shared with every other reader."""
    if device.type == "cpu":
        return torch.tensor(array)
    # From pinned memory the copy is queued behind the previous micro-batch, and the host does not wait for it.
    pinned = torch.empty(array.shape, dtype=getattr(torch, array.dtype.name), pin_memory=True)
    pinned.numpy()[...] = array
    return pinned.to(device, non_blocking=True)
