"""The PROXY protocol, version 2: a header in which a proxy such as dnsdist names the real client."""

SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
_FIXED = 16
_ADDRESS_SIZES = {1: 4, 2: 16}
_MAPPED = bytes(10) + b"\xff\xff"


class BadProxyHeader(ValueError):
    """It has the signature, but cannot be used."""


def strip_header(data: bytes, peer: bytes) -> tuple[bytes, bytes] | None:
    """The client's packed address and what follows the header; None if more bytes are needed to tell.

    Without a header, or with one for the proxy's own health checks, the client is `peer`.
    """
    if not SIGNATURE.startswith(data[: len(SIGNATURE)]):
        return peer, data
    end = _FIXED + int.from_bytes(data[_FIXED - 2 : _FIXED])
    if len(data) < end:
        return None
    command, family = data[12], data[13] >> 4
    if command not in (0x20, 0x21):
        raise BadProxyHeader("unknown version or command")
    if command == 0x21 and (family > 3 or data[13] & 15 > 2):  # Or the client would get the proxy's own rights.
        raise BadProxyHeader("unknown address family or transport")
    if command == 0x20 or family not in _ADDRESS_SIZES:
        return peer, data[end:]
    size = _ADDRESS_SIZES[family]
    if end < _FIXED + 2 * size + 4:
        raise BadProxyHeader("too short for its addresses")
    client = data[_FIXED : _FIXED + size]
    return client.removeprefix(_MAPPED), data[end:]


def addresses_in(data: bytes) -> bytes:
    """The addresses and ports in the header that `strip_header` has accepted, for `ends_of`. There may be none."""
    if not data.startswith(SIGNATURE + b"\x21") or len(data) < _FIXED or data[13] >> 4 not in _ADDRESS_SIZES:
        return b""
    return data[_FIXED : _FIXED + 2 * _ADDRESS_SIZES[data[13] >> 4] + 4]


def ends_of(addresses: bytes) -> tuple[int, bytes, int]:
    """The client's port, and the packed address and the port at which it reached the proxy."""
    asked = addresses[len(addresses) // 2 - 2 : -4].removeprefix(_MAPPED)
    return int.from_bytes(addresses[-4:-2]), asked, int.from_bytes(addresses[-2:])
