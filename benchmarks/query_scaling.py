"""Does predicting take time in proportion to the queries, in memory that does not depend on them?

    python benchmarks/query_scaling.py [--model FOLDER] [--context 10000] [--queries 10000 100000]

Each size runs in a fresh process on one thread. Time is the CPU time of `predict_proba` after a
short warm-up. Working memory is the rise of the resident set's peak during that call, less the
array that it returns. Linux only, since the peak is reset through /proc.
"""

import argparse
import ctypes
import multiprocessing
import re
import time
from pathlib import Path

MB = 1e6


def resident(field: str) -> int:
    """Bytes of `VmRSS` (now) or `VmHWM` (the peak)."""
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def measure(options: argparse.Namespace, queries: int) -> tuple[float, float, float, float]:
    """CPU seconds of fit and of predict, bytes held before predicting, and working bytes."""
    import numpy as np
    import torch

    from somtab import SOMTabClassifier

    torch.set_num_threads(1)
    X = np.random.default_rng(0).normal(size=(options.context + queries, options.features))
    y = np.digitize(X[: options.context, :3].sum(axis=1), [-1, 1])
    model = SOMTabClassifier(options.model, options.estimators, options.precision, device="cpu")
    start = time.process_time()
    model.fit(X[: options.context], y)
    fit_seconds = time.process_time() - start
    model.predict_proba(X[:256])

    # Hand back what fit freed, or predicting would reuse it and seem to need nothing.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    held, start = resident("VmRSS"), time.process_time()
    output = model.predict_proba(X[options.context :])
    seconds = time.process_time() - start
    return fit_seconds, seconds, held - X.nbytes, resident("VmHWM") - held - output.nbytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="default: the packaged model")
    parser.add_argument("--context", type=int, default=10_000)
    parser.add_argument("--queries", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--features", type=int, default=20)
    parser.add_argument("--estimators", type=int, default=1)
    parser.add_argument("--precision", default="auto")
    options = parser.parse_args()

    print(f"{'queries':>9} {'fit s':>7} {'predict s':>10} {'ratio':>6} {'held MB':>8} {'working MB':>11}")
    first = None
    for queries in options.queries:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            fit, seconds, held, working = pool.apply(measure, (options, queries))
        first = first or seconds
        print(f"{queries:9,} {fit:7.2f} {seconds:10.2f} {seconds / first:6.2f} {held / MB:8.0f} {working / MB:11.1f}")


if __name__ == "__main__":
    main()
