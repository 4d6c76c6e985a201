"""The bearer tokens of the HTTP API. No message here quotes one."""

import re
from hashlib import sha256
from hmac import compare_digest
from pathlib import Path

from secondaryd.errors import SecondarydError, reason
from secondaryd.guarded import read_guarded_text

MAX_TOKENS = 100
_TOKEN = re.compile(rb"[!-~]{1,1024}")


def read_tokens(path: Path) -> list[bytes]:
    """One on each line, so that an old and a new one can overlap. Raises SecondarydError."""
    try:
        lines = read_guarded_text(path).encode(errors="surrogateescape").splitlines()
    except OSError as error:
        raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
    numbered = [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()[:1] not in (b"", b"#")]
    for number, line in numbered:
        if not _TOKEN.fullmatch(line):
            raise SecondarydError(f"{path}:{number}: a token is up to 1,024 printable ASCII characters, with no space")
    if not 0 < len(numbered) <= MAX_TOKENS:
        raise SecondarydError(f"{path} must hold 1 to {MAX_TOKENS} tokens; make one with `openssl rand -hex 32`")
    return [line for _, line in numbered]


def digests_of(tokens: list[bytes]) -> tuple[bytes, ...]:
    return tuple(sha256(token).digest() for token in tokens)


def is_among(token: bytes, digests: tuple[bytes, ...]) -> bool:
    """The time that it takes tells nothing of the tokens, not even their length."""
    offered = sha256(token).digest()
    return sum(compare_digest(offered, digest) for digest in digests) > 0
