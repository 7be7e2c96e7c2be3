"""Reads the endpoints and credentials that `connect` is given."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Union

import grpc

from ._errors import InvalidError
from ._values import at_most

FilePath = Union[str, "os.PathLike[str]"]

_MAX_ENDPOINTS = 1_024
_MAX_FILE_BYTES = 1 << 20
_MAX_TOKEN_BYTES = 1_024
_ADDRESS = re.compile(r"(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})")


@dataclass(frozen=True)
class Credentials:
    tls: grpc.ChannelCredentials | None
    metadata: tuple[tuple[str, str], ...] = field(repr=False)


def parse_endpoints(endpoints: str | Iterable[str]) -> list[str]:
    given = [part.strip() for part in (endpoints.split(",") if isinstance(endpoints, str) else endpoints)]
    at_most("the list of endpoints", len(given), _MAX_ENDPOINTS, "addresses")
    addresses = list(dict.fromkeys(filter(None, given)))
    if not addresses:
        raise InvalidError("there are no endpoints; give at least one server as host:port")
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[1]) < 1 << 16:
            raise InvalidError(f"{address!r} is not an address; write host:port, as in 127.0.0.1:7400")
    return addresses


def load_credentials(tls: bool, tls_ca: FilePath | None, token: str | None, token_file: FilePath | None) -> Credentials:
    if token_file is not None:
        if token is not None:
            raise InvalidError("give token or token_file, not both")
        token = "\n".join(_read_lines("token_file", token_file))
    metadata = () if token is None else (("authorization", f"Bearer {_checked_token(token)}"),)
    if tls_ca is not None:
        return Credentials(grpc.ssl_channel_credentials(_certificates(tls_ca)), metadata)
    return Credentials(grpc.ssl_channel_credentials() if tls else None, metadata)


def _checked_token(token: str) -> str:
    token = token.strip()
    if not token:
        raise InvalidError("the token is empty")
    at_most("the token", len(token), _MAX_TOKEN_BYTES, "characters")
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
