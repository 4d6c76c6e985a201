"""Messages on a stream, each behind its two-byte length (RFC 1035 §4.2.2)."""

from collections.abc import Iterable


def framed(messages: Iterable[bytes]) -> bytes:
    return b"".join([len(message).to_bytes(2) + message for message in messages])


def split_frames(data: bytes) -> tuple[list[bytes], bytes]:
    """The whole messages at the start of `data`, and the bytes that are left."""
    messages = []
    start = 0
    while (end := start + 2 + int.from_bytes(data[start : start + 2])) <= len(data):
        messages.append(data[start + 2 : end])
        start = end
    return messages, data[start:]
