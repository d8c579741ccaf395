"""Choose where the neural methods run."""

from collections.abc import Callable, Sequence

from somtab.errors import InputError
from somtab.evaluation.methods import Method


def gpu_here() -> bool:
    """Say whether this machine has a GPU that torch can use."""
    import torch

    return torch.cuda.is_available()


def choose_device(asked: str, methods: Sequence[Method], has_gpu: Callable[[], bool]) -> str:
    """Turn auto, cpu or cuda into cpu or cuda. Trees always run on the CPU."""
    if asked == "cpu" or not any(method.uses_gpu for method in methods):
        return "cpu"
    if has_gpu():
        return "cuda"
    if asked == "cuda":
        raise InputError("--device cuda needs a GPU, and there is none. Use --device cpu.")
    return "cpu"
