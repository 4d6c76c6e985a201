"""What the server says of itself in class CH (RFC 4892)."""

from secondaryd.answer.policy import Policy


def texts_by_name(policy: Policy) -> dict[bytes, bytes]:
    """The RDATA of a TXT record for each name that is answered."""
    texts = {
        b"\2id\6server\0": policy.identity,
        b"\10hostname\4bind\0": policy.identity,
        b"\7version\6server\0": policy.version,
        b"\7version\4bind\0": policy.version,
    }
    return {name: bytes([len(text)]) + text for name, text in texts.items() if text}
