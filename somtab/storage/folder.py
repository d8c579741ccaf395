"""Open a folder by its address: a local path or s3://bucket/prefix."""

import os
import re
from pathlib import Path

from somtab.errors import InputError
from somtab.storage.base import Folder
from somtab.storage.local import LocalFolder
from somtab.storage.retry import StorageError, default_patience
from somtab.storage.secrets import redact

__all__ = ["Folder", "StorageError", "open_folder"]


def open_folder(uri: str | Path, patience: float | None = None) -> Folder:
    """The folder at `uri`. Nothing is read or created until it is used.

    A failure that may pass is tried again for `patience` seconds, by default
    `$SOMTAB_STORAGE_PATIENCE` or 120.
    """
    text = str(uri)
    patience = default_patience() if patience is None else patience
    if not text:
        raise InputError("the storage address is empty. Give a folder or s3://bucket/prefix.")
    # One slash also counts: pathlib makes "s3:/bucket" of "s3://bucket".
    scheme = re.match(r"(s3):/+|([a-z][a-z0-9+.-]+)://", text, re.IGNORECASE)
    if scheme and scheme[1]:
        return _open_s3(text[scheme.end() :], patience)
    if scheme and scheme[2].lower() != "file":
        raise InputError(
            f"cannot use {redact(text)} as storage. Give a folder or s3://bucket/prefix; "
            "for another S3-compatible service also set AWS_ENDPOINT_URL."
        )
    path = text[scheme.end() :] if scheme else text
    return LocalFolder(Path(os.path.abspath(os.path.expanduser(path))), patience)


def _open_s3(location: str, patience: float) -> Folder:
    bucket, _, prefix = location.partition("/")
    if "@" in bucket or ":" in bucket or "?" in location:
        raise InputError(
            "an s3:// address takes only a bucket and a prefix. Put credentials in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and the host in AWS_ENDPOINT_URL."
        )
    if not re.fullmatch(r"[\w.-]+", bucket):
        raise InputError(f"{bucket!r} is not a bucket name. Write s3://bucket/prefix.")
    from somtab.storage.s3 import S3Folder  # boto3 is slow to import, and local runs never need it

    return S3Folder(bucket, "/".join(filter(None, prefix.split("/"))), patience)
