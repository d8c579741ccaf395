"""What the platform asks of a network. Everything but `forward` has a default."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from somtab.config.base import TaskKind
from somtab.config.model import ModelConfig
from somtab.model import quantiles
from somtab.model.shapes import check_context, check_queries

Table = tuple[Tensor, Tensor, Tensor | None]
"""The arguments of `Network.forward`."""


class RawContext(NamedTuple):
    """The cache of a network that has none: the context itself, which every prediction reads again."""

    X_BTM: Tensor
    y_BT: Tensor
    n_features_B: Tensor | None


class Network(nn.Module):
    """A table and its context's labels in, class logits or quantiles for the query rows out.

    `X` is z-scored and finite, and context rows come first. Where tasks of one batch differ in width, `n_features`
    gives each one's own, and the columns past it are ignored. Logits cover `config.max_classes`: take the softmax over
    as many as the task has.

    For regression the labels are floats of any moderate scale. In place of logits come the quantiles at
    `quantiles.LEVELS`, which are in the labels' units and never cross.
    """

    forward_packed: Callable[[Sequence[Table]], list[Tensor]] | None = None
    """If given, one pass over tables of several shapes, which returns what `forward` would for each."""

    def __init__(self, config: ModelConfig, task: TaskKind) -> None:
        super().__init__()
        self.config, self.task = config, task
        self.outputs = quantiles.CONTROLS if task == "regression" else config.max_classes
        """How many numbers the last layer gives a query."""
        self.code: dict[str, str] = {}
        """The source of the user's modules that the network was built from, by their names."""
        self.recompute = False
        """Trades a second forward pass for most of the activation memory, once `fast.accelerate` has been applied."""

    def forward(self, X: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Tensor:
        """Return logits [B, Q, C] or quantiles [B, Q, K] from `X` [B, T + Q, M] and `y_context` [B, T]."""
        raise NotImplementedError

    def encode_context(self, X_context: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Any:
        """Do the work that depends on the context alone, once for any number of queries."""
        check_context(X_context, y_context, n_features)
        return RawContext(X_context, y_context, n_features)

    def predict(self, cache: Any, X_query: Tensor) -> Tensor:
        """Return what `forward` would give these queries. It never changes the cache."""
        check_queries(X_query, cache.X_BTM.shape)
        return self(torch.cat([cache.X_BTM, X_query], dim=1), cache.y_BT, cache.n_features_B)

    def embed(self, cache: Any, X_query: Tensor) -> Tensor:
        """Return a vector [B, Q, F] for each query."""
        return self.predict(cache, X_query)

    def extra_loss(self) -> Tensor | None:
        """A scalar from the last forward pass, which pretraining adds to the loss of each of its tasks."""
        return None

    def parameter_groups(self) -> list[dict[str, Any]]:
        """Exceptions to the optimiser's rules: `params`, with any of `optimizer`, `lr_scale` and `weight_decay`."""
        return []


def is_watched(module: nn.Module) -> bool:
    """Whether calling the module runs a hook, which a path that goes round the call would miss."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or has_global_hook()
    )


def has_global_hook() -> bool:
    """Whether a hook runs on every module, as it does within torch's `FlopCounterMode`."""
    return bool(torch_module._has_any_global_hook())
