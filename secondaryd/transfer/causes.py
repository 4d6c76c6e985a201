"""Errors without their particulars, so that zones that fail for the same reason can be counted together."""

import re
import sys

from secondaryd.wire.text import name_to_text

_LEFT_OUT = "…"
# A number that stands alone, and so is no part of an address or a name. Timeouts and error codes are alike for all.
_NUMBER = re.compile(r"(?<=[ (])(?<! in )(?<!error )(?<!Errno )\d+(?:,\d{3})*(?=[s%]?(?:[ ,;)']|: |$))")
_LAGGING = re.compile(r"(its serial) \d+( is older than ours), \d+")


def cause_of(error: str, origin: bytes) -> str:
    """The error without serials, counts and the zone's own names."""
    name = name_to_text(origin)
    if len(origin) > 1 and name in error:
        words = re.split(r"([ (),;:'\"]+)", error)
        error = "".join(_LEFT_OUT if word == name or word.endswith(f".{name}") else word for word in words)
    return sys.intern(_NUMBER.sub(_LEFT_OUT, _LAGGING.sub(r"\1\2", error)))
