"""Extended DNS Errors (RFC 8914): the codes, their names, and the EDNS option that carries them."""

from typing import TYPE_CHECKING, Final, NamedTuple

from secondaryd.wire.constants import OPTION_EDE
from secondaryd.wire.text import rcode_to_text

if TYPE_CHECKING:
    from secondaryd.wire.message import Message

EDE_OTHER: Final = 0
EDE_UNSUPPORTED_ALGORITHM: Final = 1
EDE_UNSUPPORTED_DIGEST: Final = 2
EDE_STALE_ANSWER: Final = 3
EDE_BOGUS: Final = 6
EDE_SIGNATURE_EXPIRED: Final = 7
EDE_SIGNATURE_NOT_YET_VALID: Final = 8
EDE_DNSKEY_MISSING: Final = 9
EDE_RRSIGS_MISSING: Final = 10
EDE_NSEC_MISSING: Final = 12
EDE_NOT_READY: Final = 14
EDE_BLOCKED: Final = 15
EDE_PROHIBITED: Final = 18
EDE_STALE_NXDOMAIN: Final = 19
EDE_NOT_AUTHORITATIVE: Final = 20
EDE_NOT_SUPPORTED: Final = 21
EDE_NO_REACHABLE_AUTHORITY: Final = 22
EDE_NETWORK_ERROR: Final = 23
EDE_INVALID_DATA: Final = 24
EDE_NSEC3_ITERATIONS: Final = 27

MAX_TEXT: Final = 200

_NAMES = {
    EDE_OTHER: "Other Error",
    EDE_UNSUPPORTED_ALGORITHM: "Unsupported DNSKEY Algorithm",
    EDE_UNSUPPORTED_DIGEST: "Unsupported DS Digest Type",
    EDE_STALE_ANSWER: "Stale Answer",
    4: "Forged Answer",
    5: "DNSSEC Indeterminate",
    EDE_BOGUS: "DNSSEC Bogus",
    EDE_SIGNATURE_EXPIRED: "Signature Expired",
    EDE_SIGNATURE_NOT_YET_VALID: "Signature Not Yet Valid",
    EDE_DNSKEY_MISSING: "DNSKEY Missing",
    EDE_RRSIGS_MISSING: "RRSIGs Missing",
    11: "No Zone Key Bit Set",
    EDE_NSEC_MISSING: "NSEC Missing",
    13: "Cached Error",
    EDE_NOT_READY: "Not Ready",
    EDE_BLOCKED: "Blocked",
    16: "Censored",
    17: "Filtered",
    EDE_PROHIBITED: "Prohibited",
    EDE_STALE_NXDOMAIN: "Stale NXDOMAIN Answer",
    EDE_NOT_AUTHORITATIVE: "Not Authoritative",
    EDE_NOT_SUPPORTED: "Not Supported",
    EDE_NO_REACHABLE_AUTHORITY: "No Reachable Authority",
    23: "Network Error",
    EDE_INVALID_DATA: "Invalid Data",
    25: "Signature Expired before Valid",
    26: "Too Early",
    EDE_NSEC3_ITERATIONS: "Unsupported NSEC3 Iterations Value",
    28: "Unable to conform to policy",
    29: "Synthesized",
    30: "Invalid Query Type",
}


class ExtendedError(NamedTuple):
    code: int
    text: str = ""

    @staticmethod
    def from_message(message: "Message") -> "ExtendedError | None":
        """The message's first one. Its text is a stranger's, so it is cut to one short, printable line."""
        option = message.option(OPTION_EDE)
        if option is None or len(option) < 2:
            return None
        text = option[2 : 2 + MAX_TEXT].decode(errors="replace")
        return ExtendedError(int.from_bytes(option[:2]), "".join(filter(str.isprintable, text)))

    @property
    def name(self) -> str:
        """What IANA's registry calls the code."""
        return _NAMES.get(self.code) or f"unknown extended error {self.code}"

    @property
    def explanation(self) -> str:
        """The text, or the code's name if there is none."""
        return self.text or self.name


def outcome_in_words(reply: "Message", *, with_text: bool = True) -> str:
    """The response code with its extended error, such as "REFUSED (Prohibited: 'not from there')"."""
    rcode = rcode_to_text(reply.rcode)
    error = ExtendedError.from_message(reply)
    if error is None:
        return rcode
    if error.text and with_text:
        return f"{rcode} ({error.name}: {error.text!a})"
    return f"{rcode} ({error.name})"


def extended_error(code: int, text: str = "") -> tuple[int, bytes]:
    """The EDNS option."""
    return OPTION_EDE, code.to_bytes(2) + text.encode()
