"""TSIG keys and other secrets. No message here quotes one."""

import binascii
import re
from pathlib import Path
from typing import TYPE_CHECKING

from secondaryd.config.problems import quoted
from secondaryd.config.setting import AlreadyReported, GivenNames, Kind, Location, ParseState, Section, section, setting
from secondaryd.config.values import Choice, File, Name, text_of
from secondaryd.errors import BadField, naming, reason
from secondaryd.guarded import read_guarded_text
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import ALGORITHMS, Key

if TYPE_CHECKING:
    from secondaryd.config.braces import Statement

DEFAULT_ALGORITHM = "hmac-sha256"
MAX_SECRET = 1024


def decode_secret(text: str) -> bytes:
    compact = "".join(text.split())
    try:
        secret = binascii.a2b_base64(compact, strict_mode=True)
    except ValueError:
        cause = "is cut short" if re.fullmatch(r"[A-Za-z0-9+/]+=*", compact) else "is not base64"
        raise ValueError(f"the secret {cause}; copy it again, or make one with `secondaryd keygen`") from None
    if not secret:
        raise ValueError("the secret is empty; make one with `secondaryd keygen`")
    return secret


def algorithm_name(text: str) -> str:
    """Our spelling of a name that may be in the form used on the wire."""
    return text.strip().lower().removesuffix(".").removesuffix(".sig-alg.reg.int")


class _Algorithm(Choice):
    def read(self, value: object, location: Location) -> str:
        return super().read(algorithm_name(value) if isinstance(value, str) else value, location)


class _Base64Secret(Kind):
    label, secret = "base64", True

    def read(self, value: object, location: Location) -> bytes:
        return decode_secret(text_of(value, "base64"))


class HexSecret(Kind):
    secret = True

    def __init__(self, size: int) -> None:
        self._size = size
        self.label = f"{2 * size} hex digits"

    def read(self, value: object, location: Location) -> bytes:
        digits = text_of(value, self.label).lower().removeprefix("0x")
        if not re.fullmatch(f"[0-9a-f]{{{2 * self._size}}}", digits):
            raise ValueError(f"expected {self.label}, as from `openssl rand -hex {self._size}`")
        return bytes.fromhex(digits)


@section
class KeySettings(Section):
    """Each table declares a TSIG key, which must have the same name at both ends. `secondaryd keygen` makes one."""

    name: str
    algorithm: str = setting(
        _Algorithm(*ALGORITHMS), "The HMAC algorithm. It must be the same at both ends.", DEFAULT_ALGORITHM
    )
    secret: bytes | None = setting(_Base64Secret(), "The key's secret. Give either this or `secret_file`.", None)
    secret_file: Path | None = setting(
        File(),
        "A file that holds the secret in base64, or a key file from `tsig-keygen`. The second kind also gives the "
        "algorithm.",
        None,
    )

    def validate(self, location: Location, given: GivenNames) -> Key:
        name = Name().read(self.name, location)
        if ("secret" in given) == ("secret_file" in given):
            raise ValueError('give "secret" or "secret_file"' + ", not both" * ("secret" in given))
        if self.secret:
            return Key(name, self.algorithm, self.secret)
        if self.secret_file:
            location.state.secret_files[self.secret_file] = None
            try:
                algorithm, secret = read_key_file(self.secret_file, name)
                if algorithm and "algorithm" in given and algorithm != self.algorithm:
                    raise ValueError(f'its algorithm is {algorithm}, not {self.algorithm}; remove "algorithm"')
                return Key(name, algorithm or self.algorithm, secret)
            except (OSError, ValueError) as error:
                location.report(f"{self.secret_file}: {reason(error)}", "secret_file")
        raise AlreadyReported


def read_key_file(path: Path, name: bytes) -> tuple[str | None, bytes]:
    """The algorithm, if the file states one, and the secret. Raises OSError and ValueError."""
    text = read_guarded_text(path)
    if re.search(r"(?m)^\s*(\[keys\.|key:)", text):
        raise ValueError("it is not in BIND's format; keep only the secret, or use `secondaryd keygen NAME --for bind`")
    if "{" not in text:
        return None, decode_secret(re.sub(r"#.*", "", text))
    keys = _key_statements(text)
    key = next((one for one in keys if name_from_text(one.words[1]).lower() == name), None)
    if key is None:
        held = ", ".join(quoted(one.words[1]) for one in keys[:5])
        raise ValueError(f"it holds the key {held}; give this table the same name" if keys else "it holds no key")
    algorithm = algorithm_name(key.value("algorithm") or "")
    if algorithm not in ALGORITHMS:
        raise ValueError(f"line {key.line}: the algorithm is not one of {', '.join(ALGORITHMS)}")
    return algorithm, decode_secret(key.value("secret") or "")


def key_from(name: str, algorithm: str, secret: str) -> Key:
    """Raises BadField."""
    with naming("key.name"):
        wire = Name().read(name, Location(ParseState(Path())))
    if algorithm_name(algorithm) not in ALGORITHMS:
        raise BadField("key.algorithm", f"the algorithm is not one of {', '.join(ALGORITHMS)}")
    if len(secret) > MAX_SECRET:
        raise BadField("key.secret", f"the secret has over {MAX_SECRET} characters")
    with naming("key.secret"):
        return Key(wire, algorithm_name(algorithm), decode_secret(secret))


def only_key_name(path: Path) -> str:
    """The name of the one key in a file of BIND's format. Raises OSError and ValueError."""
    names = key_names_in(path)
    if len(names) != 1:
        raise ValueError("it must hold one key with its name, as from `secondaryd keygen NAME --for bind`")
    return names[0]


def key_names_in(path: Path) -> list[str]:
    """Only a file of BIND's format names its keys. Raises OSError and ValueError."""
    text = read_guarded_text(path)
    return [key.words[1] for key in _key_statements(text)] if "{" in text else []


def _key_statements(text: str) -> "list[Statement]":
    from secondaryd.config import braces

    try:
        return [one for one in braces.parse(text) if one.keyword == "key" and len(one.words) == 2]
    except braces.BadSyntax as error:
        raise ValueError(f"line {error.line}: {error}") from None
