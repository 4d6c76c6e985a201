"""Ways in which a primary lets us down. Each ends one attempt at one primary, and nothing else."""

from secondaryd.errors import SecondarydError
from secondaryd.wire.constants import FORMERR, NOTIMP, OPTION_EDE
from secondaryd.wire.message import Message
from secondaryd.wire.text import rcode_to_text


class PrimaryFault(SecondarydError):
    """Its reply is no use."""


class Lagging(PrimaryFault):
    """Its serial is older than ours. For a moment after each change, that is usual among several primaries."""


class Refusal(PrimaryFault):
    """It answered with an error code."""

    def __init__(self, what: str, reply: Message) -> None:
        text = f"{what} answered with {rcode_to_text(reply.rcode)}"
        if len(error := reply.option(OPTION_EDE) or b"") >= 2:
            remark = ascii(error[2:200].decode(errors="replace")) if error[2:] else ""
            text += f" (extended error {int.from_bytes(error[:2])}{': ' * bool(remark)}{remark})"
        super().__init__(text)
        self.may_dislike_edns = reply.rcode in (FORMERR, NOTIMP)
        self.speaks_edns = reply.edns is not None
