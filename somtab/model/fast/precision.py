"""Choose the precision of inference, and put a model into it."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from somtab.config.model import ModelConfig
from somtab.errors import InputError
from somtab.model.fast import cpu
from somtab.model.fast.apply import accelerate, has_stock_body, plain
from somtab.model.fast.native import library, operations
from somtab.model.interface import Network
from somtab.model.paper.layers import Linear
from somtab.model.paper.mamba import Mamba2
from somtab.model.paper.network import Given, SOMTab
from somtab.model.trial import trial_table

PRECISIONS = {"float32": torch.float32, "bfloat16": torch.bfloat16, "int16": torch.int16}
WIDE_ROW = 256
"""A model with narrower rows is quick as it is, and is not worth compiling the C kernels for."""


def has_fast_bfloat16(device: torch.device | str) -> bool:
    """Whether the device multiplies bfloat16 in hardware."""
    device = torch.device(device)
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and cpu.has_bfloat16()


def resolve_precision(name: str, device: torch.device | str, config: ModelConfig | None = None) -> torch.dtype:
    """The type that `name` means on `device`. `auto` is bfloat16 where that is fast, or else int16 for a wide model."""
    if name == "auto":
        if config is not None and config.own_code:  # Nothing says that it bears rounding.
            return torch.float32
        if config is not None and config.kernel.enabled and (config.kernel.refinements or config.kernel.leaves):
            return torch.float32  # Such a head takes nearly all of the time, and computes in float32 anyway.
        if has_fast_bfloat16(device):
            return torch.bfloat16
        gains = config is not None and config.row_width >= WIDE_ROW
        return torch.int16 if gains and _why_no_integers(device) is None else torch.float32
    if not isinstance(name, str) or name not in PRECISIONS:
        raise InputError(f"precision must be 'auto', 'int16', 'float32' or 'bfloat16', not {name!r}.")
    if name == "int16" and (reason := _why_no_integers(device)):
        raise InputError(f"precision 'int16' is not available here ({reason}). Use 'auto' or 'float32'.")
    return PRECISIONS[name]


def _why_no_integers(device: torch.device | str) -> str | None:
    return library.obstacle() if torch.device(device).type == "cpu" else "it is for CPUs"


def prepare_for_inference(model: Network, device: torch.device | str, dtype: torch.dtype) -> Network:
    """Return a frozen copy of `model` on `device` that takes and returns float32.

    The stock encoders and reader compute in `dtype`. What is cheap and sensitive stays float32: the cell values,
    Mamba-2's decay rates, the reader's residual stream and the head. Any other network gets bfloat16 from torch's
    autocast. In int16, only the operands of the stock dense layers' products are rounded.
    """
    prepared = copy.deepcopy(model).to(device).eval().requires_grad_(False)
    _accelerate_if_alike(prepared)
    layers = list(prepared.modules())
    if isinstance(prepared, SOMTab):
        layers = [*prepared.encoder.variable.modules(), *prepared.encoder.sample.modules(), *prepared.reader.modules()]
    if dtype == torch.int16:
        if not (dense := [layer for layer in layers if type(layer) is Linear]):
            raise InputError("precision 'int16' knows no layer of this network. Use 'auto' or 'float32'.")
        for linear in dense:
            vars(linear)["integers"] = operations.round_weights(linear.weight)
    elif dtype == torch.bfloat16:
        if not (isinstance(prepared, SOMTab) and has_stock_body(prepared)):
            return _Autocast(prepared)
        for layer in layers:
            for parameter in () if isinstance(layer, Mamba2) else layer.parameters(recurse=False):
                parameter.data = parameter.data.to(dtype)
    return prepared


@torch.no_grad()
def _accelerate_if_alike(network: Network) -> None:
    """The twins cannot see an edit of the plain layers' source, so their answer to a small table is compared."""
    accelerate(network)
    if not isinstance(network, SOMTab):
        return
    X, y_context, _, _ = trial_table(network, 1, 8, 2, 2)
    task = network.begin(X, y_context, None)
    with plain(network):
        expected = _body(network, X, task)
    if (_body(network, X, task) - expected).norm() > 2e-2 * expected.norm():
        accelerate(network, fast=False)
        warnings.warn("the fast paths do not compute what this network's layers do, so they are off.", stacklevel=1)


def _body(network: SOMTab, X: Tensor, task: Given) -> Tensor:
    """The queries' representations and the head's outputs, without any kernel head."""
    queries_BQD = SOMTab.represent(network, X, task)
    return queries_BQD if network.head is None else torch.cat([queries_BQD, network.head(queries_BQD)], dim=2)


class _Autocast(Network):
    """A network whose matrix products are in bfloat16."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.config, network.task)
        self.network = network

    def forward(self, X: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Tensor:
        with torch.autocast(X.device.type, torch.bfloat16):
            return self.network(X, y_context, n_features).float()

    def encode_context(self, X_context: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Any:
        with torch.autocast(X_context.device.type, torch.bfloat16):
            return self.network.encode_context(X_context, y_context, n_features)

    def predict(self, cache: Any, X_query: Tensor) -> Tensor:
        with torch.autocast(X_query.device.type, torch.bfloat16):
            return self.network.predict(cache, X_query).float()

    def embed(self, cache: Any, X_query: Tensor) -> Tensor:
        with torch.autocast(X_query.device.type, torch.bfloat16):
            return self.network.embed(cache, X_query).float()
