"""What the state of a zone's refresh means to the operator. No I/O."""

from collections.abc import Sequence

from secondaryd.transfer.refresh.contact import Contact
from secondaryd.transfer.refresh.news import News
from secondaryd.wire.serial import is_newer


def newest_known(contacts: Sequence[Contact], news: News) -> int | None:
    """A serial that a primary has shown counts until it shows another. One from a NOTIFY counts while it is pursued."""
    newest = news.shown[0].serial if news.shown else None
    for contact in contacts:
        if contact.ahead is not None and (newest is None or is_newer(contact.ahead, newest)):
            newest = contact.ahead
    return newest


def error(contacts: Sequence[Contact], news: News, *, is_pursuing: bool) -> str | None:
    """Why no primary vouches for the zone, or why a newer serial cannot be had."""
    ahead = [contact for contact in contacts if contact.ahead is not None]
    if all(contact.error for contact in ahead or contacts):
        return failures(contacts)
    if not ahead and is_pursuing and all(contact.misses for contact in contacts):
        return f"serial {newest_known(contacts, news)} was announced, but no primary offers it"
    return None


def failures(contacts: Sequence[Contact]) -> str:
    return "; ".join(f"{contact.remote.name}: {contact.error}" for contact in contacts if contact.error)
