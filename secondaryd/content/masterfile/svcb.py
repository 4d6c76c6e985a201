"""The parameters of SVCB and HTTPS records (RFC 9460). dnspython refuses `ech` values that name servers take."""

import re

from secondaryd.content.masterfile import fields, words
from secondaryd.wire.name import ROOT
from secondaryd.wire.reader import Reader

_NAMES: tuple[str, ...] = (
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
)
_NAMES += ("tls-supported-groups",)
_MANDATORY, _ALPN, _NO_DEFAULT_ALPN, _PORT, _IPV4HINT, _ECH, _IPV6HINT, _DOHPATH, _OHTTP, _GROUPS = range(len(_NAMES))
_KEY = fields.Field(lambda word, _: _key_number(word).to_bytes(2), lambda reader: _key_name(reader.u16()))
_LISTS = {_MANDATORY: _KEY, _PORT: fields.U16, _GROUPS: fields.U16, _IPV4HINT: fields.IPV4, _IPV6HINT: fields.IPV6}
_PROTOCOL = rb"(?:[^,\\]|\\.)+"


def _key_number(name: str) -> int:
    if name in _NAMES:
        return _NAMES.index(name)
    if not name.startswith("key"):
        raise ValueError(f"unknown parameter {words.shown(name)}; write it by number, as in key9")
    return words.number(name[3:], 65535)


def _key_name(key: int) -> str:
    """Those added since RFC 9460 go by number, which every reader knows."""
    return _NAMES[key] if key <= _IPV6HINT else f"key{key}"


def _parse(parts: list[str], _: bytes) -> bytes:
    values: dict[int, bytes] = {}
    for part in parts:
        name, _equals, word = words.unquoted(part).partition("=")
        name = "ech" if name == "echconfig" else name  # Its name in the drafts.
        key, value = _key_number(name), words.string(word) if word else b""
        if key in values:
            raise ValueError(f"the parameter {name} is given twice")
        values[key] = _value(key, value) if name in _NAMES else value
        if len(values[key]) > 65535:
            raise ValueError(f"the parameter {name} is too long")
    mandatory = Reader(values.get(_MANDATORY, b""))
    while mandatory.remaining() > 1:
        if (key := mandatory.u16()) not in values or key == _MANDATORY:
            raise ValueError(f"mandatory lists {_key_name(key)}, which is not among the other parameters")
    return b"".join(key.to_bytes(2) + len(value).to_bytes(2) + value for key, value in sorted(values.items()))


def _value(key: int, text: bytes) -> bytes:
    if key != _ECH and bool(text) == (key in (_NO_DEFAULT_ALPN, _OHTTP)):
        raise ValueError(f"the parameter {_NAMES[key]} {'takes no' if text else 'needs a'} value")
    if key in _LISTS:
        listed = text.decode("latin-1").split(",", 0 if key == _PORT else -1)
        items = [_LISTS[key].parse(item, ROOT) for item in listed]
        return b"".join(sorted(set(items)) if key == _MANDATORY else items)
    if key == _ALPN:
        if not re.fullmatch(b"%b(?:,%b)*" % (_PROTOCOL, _PROTOCOL), text, re.DOTALL):
            raise ValueError("alpn is not a list such as h2,h3")
        protocols = re.findall(_PROTOCOL, text, re.DOTALL)
        return b"".join(fields.length_prefixed(re.sub(rb"(?s)\\(.)", rb"\1", protocol)) for protocol in protocols)
    return fields.BASE64.parse([text.decode("latin-1")], ROOT) if key == _ECH else text


def _show(data: bytes) -> str:
    reader, parts = Reader(data), []
    while reader.remaining():
        key, value = reader.u16(), reader.take(reader.u16())
        parts.append(f"{_key_name(key)}={_show_value(key, value)}" if value else _key_name(key))
    return " ".join(parts)


def _show_value(key: int, value: bytes) -> str:
    reader = Reader(value)
    if key in _LISTS and key <= _IPV6HINT:
        items = []
        while reader.remaining():
            items.append(_LISTS[key].show(reader))
        return ",".join(items)
    if key == _ALPN:
        protocols = []
        while reader.remaining():
            protocols.append(re.sub(rb"[,\\]", rb"\\\g<0>", fields.take_length_prefixed(reader)))
        return words.quoted(b",".join(protocols))
    return fields.base64_text(value) if key == _ECH else words.quoted(value)


PARAMETERS = fields.Tail(_parse, _show, may_be_empty=True)
