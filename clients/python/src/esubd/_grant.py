"""Minting a grant, which is a JWT signed with HS256."""

import base64
import hmac
import math
import os
import re
import time
from collections.abc import Sequence

from ._arguments import to_json

_SHORTEST_SECRET = 32
_ENTRY = re.compile(r"[A-Z]+ /\S*")


def grant(allow: Sequence[str], *, ttl: float = 3600, secret: str | None = None) -> str:
    """A token that opens the routes in `allow`, such as "POST /call/chat", for `ttl` seconds.

    `secret` defaults to `ESUB_GRANT_SECRET`. Of several that are joined by commas, the first signs.
    """
    secrets = os.environ.get("ESUB_GRANT_SECRET", "") if secret is None else secret
    key = secrets.split(",")[0].strip().encode()
    if len(key) < _SHORTEST_SECRET:
        raise ValueError(f"secret, or ESUB_GRANT_SECRET, needs {_SHORTEST_SECRET} bytes or more")
    if not 0 < ttl < math.inf:
        raise ValueError("ttl must be positive and finite")
    entries = [allow] if isinstance(allow, str) else list(allow)
    for entry in entries:
        if not _ENTRY.fullmatch(entry):
            raise ValueError(f"{entry!r} is not a method and a percent-encoded path")
    header, claims = {"alg": "HS256", "typ": "JWT"}, {"allow": entries}
    expiry = {"exp": math.ceil(time.time() + ttl)}
    signed = b".".join(_base64(to_json(part).encode()) for part in (header, expiry | claims))
    return (signed + b"." + _base64(hmac.digest(key, signed, "sha256"))).decode()


def _base64(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")
