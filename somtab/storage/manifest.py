"""JSON records that carry their format, its version and a checksum of themselves.

These three keys, and the way the checksum is taken, are the same in every version. That is how a
reader tells a record from a newer release, which it must refuse, from a damaged one.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from somtab.errors import InputError, SomtabError


class DamagedError(SomtabError):
    """Stored data is not what was written."""


def sha256(data: bytes) -> str:
    """The hexadecimal SHA-256 of `data`, as `sha256sum` prints it."""
    return hashlib.sha256(data).hexdigest()


def fingerprint(values: Mapping[str, Any]) -> str:
    """The SHA-256 of a mapping's JSON form, with sorted keys and no spaces."""
    return sha256(json.dumps(values, sort_keys=True, separators=(",", ":")).encode())


def dump_manifest(kind: str, version: int, body: Mapping[str, Any]) -> bytes:
    """Serialise `body` as a record of format `kind`."""
    record = {"format": kind, "format_version": version, **body}
    return (json.dumps({**record, "checksum": fingerprint(record)}, indent=2) + "\n").encode()


def parse_manifest(data: bytes, kind: str, version: int, address: str) -> dict[str, Any]:
    """Parse a record of format `kind`, at most `version`, that was read from `address`."""
    try:
        record = json.loads(data)
    except ValueError as error:
        raise DamagedError(f"{address} is not valid JSON") from error
    if not isinstance(record, dict) or record.pop("checksum", None) != fingerprint(record):
        raise DamagedError(f"{address} fails its checksum")
    if record.get("format") != kind:
        raise InputError(f"{address} describes a {record.get('format')}, not a {kind}.")
    if record["format_version"] > version:
        raise InputError(
            f"{address} has format version {record['format_version']}, and this somtab reads "
            f"up to version {version}. Upgrade somtab."
        )
    return record
