"""A client's settings, from its arguments and the environment."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from ssl import PROTOCOL_TLS_CLIENT, SSLContext, create_default_context
from urllib.parse import urlsplit

DEFAULT_PORT = 8090
TIMEOUT = 30.0
RETRY_FOR = 5.0


@dataclass(frozen=True)
class Settings:
    addresses: tuple[str, ...]
    api_token: str = field(repr=False)
    token: str = field(repr=False)
    confirm: bool
    timeout: float
    retry_for: float
    ssl: SSLContext


def resolve(
    addresses: str | Sequence[str] | None,
    api_token: str | None,
    token: str | None,
    timeout: float,
    retry_for: float,
    ssl: SSLContext | None,
) -> Settings:
    if addresses is None:
        addresses = _variable("ESUB_SERVER") or _esub_address()
    if isinstance(addresses, str):
        addresses = addresses.split(",")
    urls = tuple(_url(address.strip()) for address in addresses)
    if not urls:
        raise ValueError("addresses is empty")
    api_token = (_variable("ESUB_API_TOKEN") if api_token is None else api_token).strip()
    if not (api_token.isascii() and api_token.isprintable()):
        raise ValueError("the API token must be printable ASCII")
    if not (0 < timeout < float("inf") and retry_for >= 0):
        raise ValueError("timeout must be positive and finite, and retry_for not negative")
    if ssl is None:
        # Loading the system's certificates is slow, so it is left out when nothing uses them.
        secure = any(url.startswith("https:") for url in urls)
        ssl = _trusting() if secure else SSLContext(PROTOCOL_TLS_CLIENT)
    token = _variable("ESUB_TOKEN") if token is None else token
    confirm = _variable("ESUB_CONFIRM_RECEIPT") not in ("", "0")
    return Settings(urls, api_token, token, confirm, timeout, retry_for, ssl)


def _variable(name: str) -> str:
    return os.environ.get(name, "")


def _trusting() -> SSLContext:
    context = create_default_context()
    if path := _variable("ESUB_CA_FILE"):
        try:
            context.load_verify_locations(path)
        except OSError as cause:
            raise ValueError(f"ESUB_CA_FILE {path!r}: {cause}") from None
    return context


def _esub_address() -> str:
    host = _variable("ESUB_SERVICE_HOST") or "localhost"
    if ":" in host and not host.startswith("["):
        host = f"[{host}]"
    port = _variable("ESUB_SERVICE_PORT") or DEFAULT_PORT
    return f"{_variable('ESUB_PROTOCOL') or 'http'}://{host}:{port}"


def _url(address: str) -> str:
    # Addresses appear in errors and logs, so one that may hold a secret is not even quoted.
    if any(mark in address for mark in "@?#"):
        raise ValueError("an address cannot have a user, a query or a fragment; use api_token")
    is_bare = "://" not in address
    try:
        parts = urlsplit(f"http://{address}" if is_bare else address)
        port = f":{DEFAULT_PORT}" if parts.port is None and is_bare else ""
        is_one_word = address.isprintable() and " " not in address
        if parts.scheme in ("http", "https") and parts.hostname and is_one_word:
            return f"{parts.scheme}://{parts.netloc}{port}{parts.path.rstrip('/')}"
    except ValueError:
        pass
    raise ValueError(f"{address!r} is not HOST, HOST:PORT or an http or https URL")
