"""Say which Mamba-2 back end a device gets, and check the fused one before a run relies on it."""

import torch
from torch import Tensor

from somtab.config.model import ModelConfig
from somtab.errors import SomtabError
from somtab.model.mamba import Mamba2, fused
from somtab.model.mamba.ssd import CHUNK

TOLERANCE = 2e-2
"""Relative error allowed. Triton may multiply float32 as TF32, which keeps about three digits."""


def describe_backend(device: torch.device | str, config: ModelConfig | None = None) -> str:
    """One line on how Mamba-2 runs on `device`, for `config` or else the paper's sizes."""
    if torch.device(device).type != fused.DEVICE_TYPE:
        return "plain torch"
    reason = _why_plain(config or ModelConfig())
    if reason:
        return f"plain torch ({reason})"
    return f"mamba-ssm fused kernels (plain torch below {fused.SHORTEST} positions)"


def check_backend(device: torch.device | str, config: ModelConfig | None = None) -> None:
    """Raise `SomtabError` if the fused kernels differ from plain torch in values or gradients.

    Does nothing where they would not be used. The caller's random state is left as it was.
    """
    config = config or ModelConfig()
    if torch.device(device).type != fused.DEVICE_TYPE or _why_plain(config):
        return
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        layer = Mamba2(config.width, config.mamba).to(device)
        tokens_GLE = torch.randn(3, 2 * CHUNK + 8, config.width).to(device)
        expected = _results(layer, *layer.plain_with_state(layer.in_proj(tokens_GLE)))
        found = _results(layer, *layer.fused_with_state(layer.in_proj(tokens_GLE)))
    for name, plain in expected.items():
        error = float((found[name] - plain).norm() / plain.norm())
        if not error <= TOLERANCE:  # Written so that NaN fails too.
            raise SomtabError(
                f"mamba-ssm's kernels differ from plain torch by {error:.1%} in {name} on "
                f"{device}. Rebuild mamba-ssm and causal-conv1d for this torch and GPU, or "
                "uninstall them to use plain torch."
            )


def _why_plain(config: ModelConfig) -> str | None:
    if fused.load_kernel() is None:
        return "install somtab[gpu] for mamba-ssm's fused kernels"
    return fused.obstacle(config.width, config.mamba)


def _results(layer: Mamba2, output_GLE: Tensor, state_GHPS: Tensor) -> dict[str, Tensor]:
    names, parameters = zip(*layer.named_parameters(), strict=True)
    gradients = torch.autograd.grad(output_GLE.sin().sum() + state_GHPS.sin().sum(), parameters)
    results = {"the output": output_GLE.detach(), "the final state": state_GHPS.detach()}
    return results | {f"the gradient of {n}": g for n, g in zip(names, gradients, strict=True)}
