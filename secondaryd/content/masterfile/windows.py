"""What a file from Windows DNS means, where RFC 1035 would read it otherwise.

Windows leaves out each TTL that equals the SOA's last field. It writes escapes in octal, and has names in UTF-8.
"""

import re

STAMP = re.compile(r"\[AG(?:E|ING):[0-9]+\]", re.IGNORECASE)  # It marks records that can go stale.
TYPES = ("WINS", "WINSR", "WINS-R")
HEADING = ";  Database file example.com.dns for example.com zone."
_HEADING = re.compile(r"^;\s+Database file .* for .*\bzone\b", re.MULTILINE)
_STAMPED = re.compile(rf'^[^;"\n]*{STAMP.pattern}', re.MULTILINE | re.IGNORECASE)
_SOA_END = re.compile(r"\) ; (?:default|minimum) TTL$", re.MULTILINE)
_ESCAPE = re.compile(r"\\(?:([0-9]{3})|.)", re.DOTALL)
_NOT_ASCII = re.compile(r"\\[\x00-\x7f]|\\?([^\x00-\x7f])")


def is_export(start: str) -> bool:
    """Whether the file that begins with this text has Windows' heading, or one of its stamps."""
    start = start.replace("\xa0", " ")  # As in text from a web page
    return ("Database file" in start and bool(_HEADING.search(start))) or (
        "[" in start and bool(_STAMPED.search(start))
    )


def resembles_export(start: str) -> bool:
    """Whether its SOA record ends as Windows writes it. People write that too."""
    return bool(_SOA_END.search(start.replace("\xa0", " ")))


def has_numeric_escape(entry: list[str]) -> bool:
    return bool(_numbers(entry))


def decimal_escape(entry: list[str]) -> str | None:
    """An escape that Windows cannot have written, which shows that the entry was edited for another server."""
    return next((f"\\{digits}" for digits in _numbers(entry) if not _is_octal(digits)), None)


def in_standard_form(word: str) -> str:
    """The same bytes, with RFC 1035's escapes. The word has no `decimal_escape`."""
    word = _ESCAPE.sub(lambda match: f"\\{int(match[1], 8):03}" if match[1] else match[0], word)
    return _NOT_ASCII.sub(lambda match: _escaped(match[1]) if match[1] else match[0], word)


def _numbers(entry: list[str]) -> list[str]:
    return [digits for word in entry for digits in _ESCAPE.findall(word) if digits]


def _is_octal(digits: str) -> bool:
    """Windows escapes no letter or digit. In decimal, 032 to 037 are the space and the marks that follow it."""
    if max(digits) > "7" or digits > "377" or "032" <= digits <= "037":
        return False
    return not bytes([int(digits, 8)]).isalnum()


def _escaped(character: str) -> str:
    return "".join(f"\\{byte:03}" for byte in character.encode(errors="surrogateescape"))
