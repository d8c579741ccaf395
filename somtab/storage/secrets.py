"""Keep credentials out of logs, messages and stored records."""

import re

# The first form is a password that may hold "/" (S3 secret keys do); a port is not a password.
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/:\[]*:(?!\d+[/?#])\S*|[^\s/]+)@")
_QUERY_SECRET = re.compile(
    r"([?&;][\w.-]*(?:password|passwd|pwd|secret|token|key|sig|credential)[\w.-]*=)[^\s&;'\"]+",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """Hide the user, the password and secret query values of every URI in `text`."""
    return _QUERY_SECRET.sub(r"\1***", _USER_INFO.sub("***@", text))
