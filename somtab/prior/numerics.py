"""The numerical settings under which tasks are made, so that a process's own settings cannot change a task."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import OpenBLASController, ThreadpoolController

# NumPy copies broadcast operands into a buffer when rows are shorter than it, which halves the speed of `x - mean`.
_BUFFER_ELEMENTS = 512
# The thread count belongs to the whole process, so Python threads take turns at changing it.
_TURN = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def fixed_numerics() -> Iterator[None]:
    """One BLAS thread, as the count can change rounding; and no warnings, as overflow is a counted rejection."""
    with _TURN:
        # threadpoolctl ignores our limit, without a word, while another Python thread holds one of its own.
        OpenBLASController.clear_controlling_thread(force=True)
        with _blas().limit(limits=1), np.errstate(all="ignore"):
            np.setbufsize(_BUFFER_ELEMENTS)  # Leaving `errstate` restores it.
            yield
