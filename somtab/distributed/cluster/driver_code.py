"""Every worker runs the code that its driver runs."""

import os
import socket
import sys
from typing import NamedTuple

from somtab.errors import SomtabError
from somtab.tracking.provenance import code_fingerprint, describe_drift


class DriverCode(NamedTuple):
    """Made in the driver, and adopted by each worker before it does anything."""

    fingerprint: dict[str, str]
    folder: str
    """The driver's working folder, where the module of a user's own prior may lie."""

    def adopt(self, role: str) -> None:
        """Refuse to work with other code or libraries than the driver's, which may give other tasks or weights."""
        if drift := describe_drift(self.fingerprint, code_fingerprint()):
            raise SomtabError(
                f"the {role} on {socket.gethostname()} has other code than its driver: {drift}. "
                "Give every node the same image, and repeat the command."
            )
        if self.folder not in sys.path:
            sys.path.append(self.folder)


def driver_code() -> DriverCode:
    """That of this process."""
    return DriverCode(code_fingerprint(), os.getcwd())
