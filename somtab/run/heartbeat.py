"""The driver's thread that keeps the lock, publishes the status and picks up `somtab scale`."""

import logging
import threading

from somtab.run.lock import RunLock
from somtab.run.status import Status, requested_prior_workers, write_status
from somtab.storage.folder import Folder
from somtab.storage.secrets import redact

logger = logging.getLogger(__name__)


class Heartbeat:
    """Storage that fails here never stops training: only a checkpoint that cannot be written does."""

    def __init__(self, folder: Folder, lock: RunLock, status: Status) -> None:
        self._folder, self._lock, self._status = folder, lock, status
        # Requests to S3 cost money, and a run makes them for weeks.
        self._pause = 5.0 if folder.uri.startswith("s3://") else 1.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="somtab-heartbeat", daemon=True)
        self._failing = False
        self._publishing = False
        self.lock_lost = False
        self._thread.start()

    def publish(self) -> None:
        """Begin to write the status. Until then a refused start leaves that of the run as it was."""
        self._publishing = True

    def close(self) -> None:
        """Publish the final status."""
        self._closing.set()
        self._thread.join()
        self._beat()

    def _work(self) -> None:
        while not self._closing.wait(self._pause):
            self._beat()

    def _beat(self) -> None:
        try:
            if self.lock_lost or not self._lock.renew():
                self.lock_lost = True
            elif self._publishing:
                write_status(self._folder, self._status)
                if (count := requested_prior_workers(self._folder, self._lock.token)) is not None:
                    self._status.prior_setting = count
            self._failing = False
        except Exception as error:  # Without this thread, another job could take over a run that still trains.
            if not self._failing:
                logger.warning("`somtab status` will lag behind: %s", redact(str(error)))
            self._failing = True
