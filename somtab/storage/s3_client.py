"""The boto3 client: one for a process, with fresh credentials on demand, and adapted to Google Cloud Storage."""

import functools
import os
from typing import Any
from urllib.parse import urlsplit

import boto3
from botocore import auth
from botocore.config import Config

GOOGLE_HOST = "storage.googleapis.com"
_GOOGLE_SIGNATURE = "somtab-google-s3v4"
_CONFIG = Config(
    connect_timeout=5,
    read_timeout=60,
    retries={"total_max_attempts": 1},
    # Google Cloud Storage, among others, refuses the CRC trailers that boto3 sends by default.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)


def connect() -> Any:
    """The client for this process's `AWS_*` variables."""
    return _client(os.getpid(), frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


def forget_credentials() -> None:
    """Make the next client look for credentials again. boto3 reads those in a file only once."""
    _client.cache_clear()


@functools.lru_cache(maxsize=4)
def _client(process: int, environment: frozenset[tuple[str, str]]) -> Any:
    """The arguments are only the cache's key."""
    client = boto3.session.Session().client("s3", config=_CONFIG)
    if urlsplit(client.meta.endpoint_url).hostname == GOOGLE_HOST:
        auth.AUTH_TYPE_MAPS[_GOOGLE_SIGNATURE] = _GoogleSigner
        client.meta.events.register_first("choose-signer.s3.PutObject", lambda **_: _GOOGLE_SIGNATURE)
    return client


class _GoogleSigner(auth.S3SigV4Auth):
    """Google ignores If-None-Match on a put. It has its own header for that, which may not stand beside x-amz ones."""

    def canonical_request(self, request: Any) -> str:
        headers = request.headers
        if "If-None-Match" not in headers:
            return str(super().canonical_request(request))
        ours = {name.lower().replace("x-amz-", "x-goog-"): value for name, value in headers.items()}
        ours["x-goog-if-generation-match"] = "0"
        del ours["if-none-match"]
        for name in list(headers):
            del headers[name]
        for name, value in ours.items():
            headers[name] = value
        return str(super().canonical_request(request))
