"""Requests and responses as plain data."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import quote

from ._errors import Error, error, refusal
from ._models import Body
from ._settings import Settings

T = TypeVar("T")
Parameter = str | int | float | bool | None

JSON = "application/json"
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

    def __post_init__(self) -> None:
        check_body(self.body)

    def target(self, wait: float | None = None) -> str:
        query = {**self.query, "wait": wait}
        # URLs get logged, so only a token that no header can carry goes there.
        if not _fits_header(self.token):
            query["token"] = self.token
        pairs = [f"{name}={_parameter(it)}" for name, it in query.items() if it is not None]
        return f"{self.path}?{'&'.join(pairs)}" if pairs else self.path

    def headers(self, settings: Settings) -> dict[str, str]:
        headers = {}
        if settings.api_token:
            headers["Authorization"] = f"Bearer {settings.api_token}"
        if self.token and _fits_header(self.token):
            headers["Esub-Token"] = self.token
        if self.content_type is not None:
            if not _fits_header(self.content_type):
                raise ValueError("content_type must be printable ASCII")
            headers["Content-Type"] = self.content_type
        elif self.body and isinstance(self.body, str):
            headers["Content-Type"] = "text/plain; charset=utf-8"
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


def to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def segment(name: str, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a {what} must be str, not {type(name).__name__}")
    if not name:
        raise ValueError(f"the {what} is empty")
    # HTTP libraries would resolve these two as paths.
    return name.replace(".", "%2E") if name in (".", "..") else quote(name, safe="")


def queue_names(queues: str | Sequence[str]) -> list[str]:
    names = queues.split(",") if isinstance(queues, str) else list(queues)
    if not names or any(isinstance(name, str) and "," in name for name in names):
        raise ValueError("name at least one queue, and none with a comma")
    return names


def queue_list(names: Sequence[str]) -> str:
    return ",".join(segment(name, "queue name") for name in names)


def identifier(value: object, what: str) -> str | None:
    """A unique key or a call's id. Values that differ must not become the same text."""
    if isinstance(value, bool):
        raise TypeError(f"{what} is a key, such as an order's number, not {value}")
    return None if value is None else str(value) or None


def check_label(label: str | None) -> str | None:
    if isinstance(label, bool | bytes | list | tuple | set | dict):
        raise TypeError(f"a label must be one str, not {type(label).__name__}")
    return label


def _fits_header(value: str) -> bool:
    return value.isascii() and value.isprintable() and value == value.strip()


def _parameter(value: Parameter) -> str:
    if isinstance(value, bool):
        return str(int(value))
    # The server reads no exponents.
    return f"{value:.3f}" if isinstance(value, float) else quote(str(value), safe="")
