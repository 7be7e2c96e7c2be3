"""Reads the endpoints and credentials that `connect` is given."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable
from typing import Union

from ._errors import InvalidError
from ._native import MAX_TOKEN_CHARS
from ._values import at_most

FilePath = Union[str, "os.PathLike[str]"]

_MAX_FILE_BYTES = 1 << 20
# Where gRPC's libraries look for their default authorities.
_ROOTS_VARIABLE = "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"


def list_endpoints(endpoints: str | Iterable[str]) -> list[str]:
    return endpoints.split(",") if isinstance(endpoints, str) else list(endpoints)


def load_authorities(tls: bool, tls_ca: FilePath | None) -> bytes | None:
    """None leaves a client with TLS the authorities of the system."""
    if tls and tls_ca is None:
        tls_ca = os.environ.get(_ROOTS_VARIABLE) or None
    return None if tls_ca is None else _certificates(tls_ca)


def load_certificate(client_cert: FilePath | None, client_key: FilePath | None) -> tuple[str, str] | None:
    """The certificate and its key, in PEM."""
    if client_cert is None and client_key is None:
        return None
    if client_cert is None or client_key is None:
        raise InvalidError("client_cert and client_key go together; give both")
    return "\n".join(_read_lines("client_cert", client_cert)), "\n".join(_read_lines("client_key", client_key))


def load_token(token: str | None, token_file: FilePath | None) -> str | None:
    if token_file is not None:
        if token is not None:
            raise InvalidError("give token or token_file, not both")
        token = "\n".join(_read_lines("token_file", token_file))
    return None if token is None else _checked_token(token)


def _checked_token(token: str) -> str:
    token = token.strip()
    if not token:
        raise InvalidError("the token is empty")
    at_most("the token", len(token), MAX_TOKEN_CHARS, "characters")
    if not re.fullmatch(r"[!-~]+", token):
        raise InvalidError("the token must be one word of printable ASCII, with no rights after it")
    return token


def _certificates(path: FilePath) -> bytes:
    lines = _read_lines("tls_ca", path)
    if "-----BEGIN CERTIFICATE-----" not in lines:
        raise InvalidError(f"tls_ca {os.fspath(path)!r} holds no certificate in PEM form")
    return "".join(f"{line}\n" for line in lines).encode()


def _read_lines(what: str, path: FilePath) -> list[str]:
    """The lines that are not blank or comments, trimmed."""
    with open(path, "rb") as file:
        data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise InvalidError(f"{what} {os.fspath(path)!r} is over the limit of {_MAX_FILE_BYTES} bytes")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8", errors="replace").replace("\ufeff", "")
    return [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
