"""The exceptions, and which answer of the server becomes which."""

import json
import re

#: The server ends a worker's socket over a longer delay.
LONGEST_DELAY = 100 * 365 * 86_400


class Error(Exception):
    """Anything that the server refused, or that kept a request from it.

    `code` is stable, `detail` is the cause in words, and `status` is the HTTP status if there was
    one. `call_id` is set on whatever a call raises: repeating the call with it joins the same job.
    """

    code: str = ""
    detail: str = ""
    status: int | None = None
    call_id: str | None = None


class Unavailable(Error):
    """No server answered, or none could serve the request now."""


class Unauthorized(Error):
    """The API token is wrong or missing."""


class InvalidToken(Error):
    """The key or the call is held with another token."""


class UnknownKey(Error):
    """Nobody took the reply."""


class Replaced(Error):
    """A newer sub or psub took the key."""


class LeaseLost(Error):
    """The lease ran out, or the job is already settled."""


class Full(Error):
    """The queue or the store has no room."""


class CallFailed(Error):
    """The call's job is dead, expired, purged or cancelled."""


class Timeout(Error, TimeoutError):
    """`wait` ran out. A call's job goes on, unless it is live."""


class Fail(Exception):
    """For a handler to raise: the job is dead now, whatever attempts it has left."""


class Snooze(Exception):
    """For a handler to raise: the job comes back after `delay` seconds, with no attempt spent."""

    def __init__(self, delay: float) -> None:
        if not 0 <= delay <= LONGEST_DELAY:
            raise ValueError("delay must be seconds, from 0 to 100 years")
        super().__init__(delay)
        self.delay = delay


_BY_CODE: dict[str, type[Error]] = {
    "unreachable": Unavailable,
    "connection_lost": Unavailable,
    "unavailable": Unavailable,
    "unauthorized": Unauthorized,
    "invalid_token": InvalidToken,
    "token_mismatch": InvalidToken,
    "unknown_key": UnknownKey,
    "no_listeners": UnknownKey,
    "replaced": Replaced,
    "lease_lost": LeaseLost,
    "call_failed": CallFailed,
    "call_cancelled": CallFailed,
    "call_timeout": Timeout,
    "call_pending": Timeout,
    "timeout": Timeout,
}
_BY_STATUS: dict[int | None, type[Error]] = {429: Full, 503: Unavailable, 507: Full}

# The reply routes and preps answer in plain text, with no code.
_CODE_OF_TEXT = {
    "Unknown key": "unknown_key",
    "No listeners remain": "no_listeners",
    "Invalid token": "invalid_token",
    "Sub already exists, token mismatch": "token_mismatch",
    "Sub already exists, shared mismatch": "shared_mismatch",
    "Replaced by a newer sub": "replaced",
}
_CODE_OF_STATUS: dict[int | None, str] = {
    401: "unauthorized",
    413: "body_too_large",
    502: "unavailable",
    503: "unavailable",
    504: "unavailable",
    507: "replies_full",
}
_LONGEST_DETAIL = 300
#: A traceback up to the end of its last frame.
_FRAMES = re.compile(r'.*^  File "[^\n]*\n(?:  [^\n]*\n)*', re.DOTALL | re.MULTILINE)


def error(code: str, address: str, detail: str, status: int | None = None) -> Error:
    """Its message is one line, whatever a worker or a proxy put in `detail`."""
    line = detail[:4096]
    if frames := _FRAMES.match(line):
        line = line[frames.end() :]
    line = " ".join("".join(c if c.isprintable() else " " for c in line).split())
    if len(line) > _LONGEST_DETAIL:
        line = line[:_LONGEST_DETAIL] + "..."
    if code == "call_failed":
        line = f"The call failed: {line}"
    kind = _BY_CODE.get(code) or _BY_STATUS.get(status, Error)
    made = kind(f"esubd at {address}: {line}")
    made.code, made.detail, made.status = code, detail, status
    return made


def refusal(address: str, body: bytes, status: int | None = None, content_type: str = "") -> Error:
    """The error in a response, or in a prep's answer, which has no status."""
    detail = body.decode(errors="replace")
    code = _CODE_OF_TEXT.get(detail) or _CODE_OF_STATUS.get(status, "refused")
    if content_type.startswith("application/problem+json"):
        try:
            problem = json.loads(detail)
            code, detail = str(problem["code"]), str(problem["detail"])
        except (ValueError, LookupError, TypeError):
            pass
    elif status and not (detail and content_type.startswith("text/plain")):
        # A proxy's page, which may quote the request.
        detail = f"HTTP status {status}"
    if code == "unauthorized":
        detail = f"{detail.partition(':')[0]}: pass api_token or set ESUB_API_TOKEN"
    return error(code, address, detail, status)
