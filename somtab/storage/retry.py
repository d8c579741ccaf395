"""Bounded retries, and the error that ends them."""

import logging
import math
import os
import time
from collections.abc import Callable
from typing import TypeVar

from somtab.errors import InputError, SomtabError

logger = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE_VARIABLE = "SOMTAB_STORAGE_PATIENCE"
DEFAULT_PATIENCE = 120.0
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 15.0


class StorageError(SomtabError):
    """Storage refused an operation, or failed."""


class TransientStorageError(StorageError):
    """A failure that may pass, such as a dropped connection or a full disk, even if it outlasted the retries."""


def default_patience() -> float:
    """Seconds for which a failing operation is tried again: `$SOMTAB_STORAGE_PATIENCE`, or 120."""
    text = os.environ.get(PATIENCE_VARIABLE) or str(DEFAULT_PATIENCE)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"{PATIENCE_VARIABLE} is {text!r}. Set it to a number of seconds.")
    return seconds


def with_retries(operation: Callable[[], T], patience: float) -> T:
    """Call `operation` until it stops raising `TransientStorageError` or `patience` runs out."""
    start = time.monotonic()
    pause, attempts = _FIRST_PAUSE, 0
    while True:
        attempts += 1
        try:
            return operation()
        except TransientStorageError as error:
            elapsed = time.monotonic() - start
            if elapsed >= patience:
                tried = f" (Gave up after {attempts} attempts in {elapsed:.0f} s.)"
                raise TransientStorageError(f"{error}{tried if attempts > 1 else ''}") from error
            if attempts == 1:
                logger.warning("%s Trying again for up to %.0f s.", error, patience)
            time.sleep(min(pause, patience - elapsed))
            pause = min(2 * pause, _LONGEST_PAUSE)
