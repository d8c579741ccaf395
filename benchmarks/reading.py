"""How long a large table takes to read, in each of the usual forms.

    python benchmarks/reading.py [--rows 200000]

The table has 15 columns of decimals, 3 of words, 1 of timestamps and a label. Time is the median
CPU time of three calls of `read_table`, summed over threads.
"""

import argparse
import csv
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from somtab.tables.read import read_table

FORMS = {
    "Parquet": lambda frame, path: frame.to_parquet(path),
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "CSV with quotes": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "CSV with decimal commas": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
}


def make_table(rows: int) -> pd.DataFrame:
    """The seeded table."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(0, 50, (rows, 15)).round(3)).add_prefix("x")
    for name in ("from", "via", "to"):
        frame[name] = rng.choice(["Köln", "Oslo", "Rio"], rows)
    frame["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 10**8, rows), "s")
    return frame.assign(label=rng.integers(0, 3, rows))


def main() -> None:
    """Print one line for each form."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=200_000)
    frame = make_table(parser.parse_args().rows)
    with tempfile.TemporaryDirectory() as folder:
        for name, write in FORMS.items():
            path, seconds = Path(folder, "table"), []
            write(frame, path)
            for _ in range(3):
                start = time.process_time()
                found = read_table(path, target="label")
                seconds.append(time.process_time() - start)
            np.testing.assert_array_equal(found["x0"], frame["x0"])
            print(f"{name}: {median(seconds):.1f} s for {len(found):,} rows")


if __name__ == "__main__":
    main()
