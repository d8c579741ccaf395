"""Fit, predict and score one method on one data set, with the time and the memory that it takes.

As in the paper's Appendix D, reading data, outside preprocessing, building the estimator and loading
its checkpoint are not measured.
"""

import ctypes
import gc
import os
import platform
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from somtab.evaluation.data.datasets import Dataset, make_dataset
from somtab.evaluation.methods import Method, Runtime
from somtab.evaluation.metrics import AnyScores, roc_auc
from somtab.evaluation.scoring import fit_and_predict, score_fitted

_CLEAR_REFS = Path("/proc/self/clear_refs")
_SAMPLE_SECONDS = 0.01
_WARNING_LENGTH = 500


@dataclass(frozen=True)
class Measurement:
    """The outcome of a fit and a prediction that worked."""

    scores: AnyScores
    roc_auc: float | None
    seconds: float
    peak_memory_mb: float
    warning: str = ""
    """What the method warned its user of, such as that it used only part of the context."""


@dataclass
class Usage:
    """What a block of code took. It is filled in when the block ends."""

    seconds: float = 0.0
    peak_bytes: int = 0


def measure(method: Method, dataset: Dataset, runtime: Runtime) -> Measurement:
    """Run a method in this process."""
    encoded = method.encode(dataset) if method.encode else dataset
    estimator = method.build(runtime, method.weights)
    with warnings.catch_warnings(record=True) as caught, usage_on(runtime.device) as usage:
        warnings.simplefilter("always", UserWarning)
        predicted = fit_and_predict(estimator, encoded)
    scores = score_fitted(estimator, encoded, predicted)
    auc = roc_auc(dataset.y_query, predicted) if dataset.n_classes else None
    texts = (" ".join(str(each.message).split()) for each in caught if issubclass(each.category, UserWarning))
    warning = " ".join(dict.fromkeys(texts))[:_WARNING_LENGTH]
    return Measurement(scores, auc, usage.seconds, usage.peak_bytes / 1e6, warning)


def warm_up(method: Method, runtime: Runtime) -> None:
    """Run a method on a toy table, so that imports and one-time set-up are not charged to the first data set."""
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "b", "c"])
    rows = np.arange(len(X))
    measure(
        method, make_dataset("warm-up", X, (X["a"] > 0).astype(int), rows[:32], rows[32:], task=method.task), runtime
    )


def usage_on(device: str) -> AbstractContextManager[Usage]:
    """Measure the time and the peak memory of a block that computes on `cpu` or on a CUDA device."""
    return _on_cpu() if device == "cpu" else _on_gpu(device)


@contextmanager
def _on_cpu() -> Iterator[Usage]:
    """Measure the time, and how far resident memory rises above its level at the start."""
    _release_free_memory()
    usage, level = Usage(), psutil.Process().memory_info().rss
    with _kernel_peak(usage) if os.access(_CLEAR_REFS, os.W_OK) else _sampled_peak(usage):
        started = time.perf_counter()
        yield usage
        usage.seconds = time.perf_counter() - started
    usage.peak_bytes = max(0, usage.peak_bytes - level)


@contextmanager
def _kernel_peak(usage: Usage) -> Iterator[None]:
    """Linux keeps a high-water mark of resident memory, which writing 5 to clear_refs resets."""
    _CLEAR_REFS.write_text("5")
    yield
    kibibytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    usage.peak_bytes = 1024 * int(kibibytes)


@contextmanager
def _sampled_peak(usage: Usage) -> Iterator[None]:
    """Elsewhere a thread looks now and then, which can miss a brief peak."""
    process, done = psutil.Process(), threading.Event()

    def sample() -> None:
        finished = False
        while not finished:
            finished = done.wait(_SAMPLE_SECONDS)
            usage.peak_bytes = max(usage.peak_bytes, process.memory_info().rss)

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    try:
        yield
    finally:
        done.set()
        sampler.join()


@contextmanager
def _on_gpu(device: str) -> Iterator[Usage]:
    """Measure the time and the most CUDA memory allocated."""
    import torch

    usage = Usage()
    gc.collect()
    torch.cuda.synchronize(device)
    torch.cuda.reset_peak_memory_stats(device)
    started = time.perf_counter()
    yield usage
    torch.cuda.synchronize(device)
    usage.seconds = time.perf_counter() - started
    usage.peak_bytes = torch.cuda.max_memory_allocated(device)
    torch.cuda.empty_cache()  # The other methods' processes share this GPU.


def _release_free_memory() -> None:
    """Hand back what an earlier data set freed, which this one could otherwise reuse unseen."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
