"""Requests and responses as plain data."""

import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote

from ._errors import Error, error, refusal
from ._models import Body
from ._settings import Settings

T = TypeVar("T")
Parameter = str | int | float | bool | None

TEXT = "text/plain; charset=utf-8"
_HEADER_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")


@dataclass(frozen=True, repr=False)
class Request:
    method: str
    path: str
    query: Mapping[str, Parameter] = field(default_factory=dict)
    body: Body = b""
    content_type: str | None = None
    attributes: Mapping[str, str] | None = None
    token: str = ""
    #: Whether it is harmless for the server to get it twice.
    repeatable: bool = True
    trace: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        check_body(self.body)

    def target(self, wait: float | None = None) -> str:
        query = {**self.query, "wait": wait}
        # URLs get logged, so only a token that no header can carry goes there.
        if not _fits_header(self.token):
            query["token"] = self.token
        pairs = [
            f"{name}={quote(parameter(it), safe='')}"
            for name, it in query.items()
            if it is not None
        ]
        return f"{self.path}?{'&'.join(pairs)}" if pairs else self.path

    def headers(self, settings: Settings) -> dict[str, str]:
        headers = dict(self.trace or {})
        if settings.api_token:
            headers["Authorization"] = f"Bearer {settings.api_token}"
        if self.token and _fits_header(self.token):
            headers["Esub-Token"] = self.token
        if self.content_type is not None:
            if not _fits_header(self.content_type):
                raise ValueError("content_type must be printable ASCII")
            headers["Content-Type"] = self.content_type
        elif self.body and isinstance(self.body, str):
            headers["Content-Type"] = TEXT
        for name, value in (self.attributes or {}).items():
            if not isinstance(value, str):
                raise TypeError(f"attribute {name!r} must be str, not {type(value).__name__}")
            if not (
                _HEADER_NAME.fullmatch(name) and value.isprintable() and value == value.strip()
            ):
                raise ValueError(f"attribute {name!r} cannot travel in an HTTP header")
            headers[f"Esub-Attr-{name}"] = value
        return headers

    def content(self) -> bytes:
        return self.body.encode() if isinstance(self.body, str) else bytes(self.body)


@dataclass(frozen=True)
class Response:
    address: str
    status: int
    #: By lower-case name.
    headers: Mapping[str, str]
    body: bytes

    def error(self) -> Error:
        return refusal(self.address, self.body, self.status, self.headers.get("content-type", ""))

    def check(self) -> "Response":
        if not 200 <= self.status < 300:
            raise self.error()
        return self

    def has_code(self, *codes: str) -> bool:
        return self.status >= 400 and self.error().code in codes

    def succeeded(self, *, unless: Collection[str]) -> bool:
        """False for an error with one of those codes. It raises any other."""
        return not self.has_code(*unless) and bool(self.check())

    def decode(self, read: Callable[[Any], T]) -> T:
        """Reads a successful response's JSON."""
        self.check()
        try:
            return read(json.loads(self.body))
        except (ValueError, LookupError, TypeError):
            raise self.unexpected() from None

    def unexpected(self) -> Error:
        return error("bad_response", self.address, "The answer is not esubd's", self.status)


def check_body(body: object) -> None:
    if not isinstance(body, str | bytes | bytearray | memoryview):
        raise TypeError(f"a body must be bytes or str, not {type(body).__name__}")


def segment(name: str, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a {what} must be str, not {type(name).__name__}")
    if not name:
        raise ValueError(f"the {what} is empty")
    # HTTP libraries would resolve these two as paths.
    return name.replace(".", "%2E") if name in (".", "..") else quote(name, safe="")


def queue_path(queue: str) -> str:
    return f"/queues/{segment(queue, 'queue name')}"


def call_path(queue: str, id: str) -> str:
    return f"/call/{segment(queue, 'queue name')}/{segment(id, 'call id')}"


def _fits_header(value: str) -> bool:
    return value.isascii() and value.isprintable() and value == value.strip()


def parameter(value: Parameter) -> str:
    if isinstance(value, bool):
        return str(int(value))
    # The server reads no exponents.
    return f"{value:.3f}" if isinstance(value, float) else str(value)
