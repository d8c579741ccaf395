"""Tell `$SOMTAB_WEBHOOK_URL` what became of a run. The address is a secret, so no message or file ever holds it."""

import json
import logging
import os
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from typing import Literal

from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.storage.secrets import redact

logger = logging.getLogger(__name__)

VARIABLE = "SOMTAB_WEBHOOK_URL"
_TIMEOUT_SECONDS = 5.0
_PAUSES = (0.0, 1.0, 3.0)

Alert = Literal["finished", "stopped", "failed", "stalled", "restarted"]


class Webhook:
    """Posts in order, from a thread. A receiver that fails costs a warning and never the run."""

    def __init__(self, recipe: Recipe) -> None:
        self._url, self._run, self._total = (
            os.environ.get(VARIABLE, "").strip(),
            recipe.run_name,
            sum(recipe.stage_steps),
        )
        if self._url and not self._url.startswith(("http://", "https://")):
            raise InputError(f"{VARIABLE} must start with http:// or https://. Correct it, or unset it.")
        self._sender = ThreadPoolExecutor(1, "somtab-webhook")

    def send(self, event: Alert, step: int, detail: str) -> None:
        """Queue a call. `text` is the field that chat services show."""
        if self._url:
            text = redact(f"somtab run '{self._run}' {event} at step {step:,} of {self._total:,}: {detail}")
            body = {"event": event, "run": self._run, "step": step, "total_steps": self._total, "text": text}
            self._sender.submit(self._post, event, json.dumps(body).encode())

    def close(self) -> None:
        """Wait for the calls that are queued."""
        self._sender.shutdown()

    def _post(self, event: Alert, body: bytes) -> None:
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                request = urllib.request.Request(self._url, body, {"Content-Type": "application/json"})
                urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS).close()
                return
            except urllib.error.HTTPError as error:
                cause = f"it answered {error.code}"
            except (OSError, HTTPException, ValueError) as error:  # Their text may quote the address.
                cause = type(getattr(error, "reason", error)).__name__
        logger.warning("The webhook was not told that the run %s: %s. Check %s.", event, cause, VARIABLE)
