"""The soak's tasks. They come at a set pace, so that a fault meets a run in full swing on a machine of any speed."""

import os
import time

SECONDS_A_TASK = 1.0


def tasks(rng, rows, features, classes):
    """Slow only while the file `$SOAK_PACED` exists."""
    if os.path.exists(os.environ.get("SOAK_PACED", "")):
        time.sleep(SECONDS_A_TASK)
    X = rng.standard_normal((rows, features))
    return X, X[:, 0].argsort().argsort() * classes // rows
