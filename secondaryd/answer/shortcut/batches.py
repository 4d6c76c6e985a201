"""Uncompiled, there is no shortcut. `batches.pyx` has the real one."""

from secondaryd.answer.codes import DECLINED
from secondaryd.answer.responder import Responder
from secondaryd.net.batch import Batch


class Shortcut:
    def __init__(self, responder: Responder) -> None:
        pass

    def prepare(self, batch: Batch) -> None:
        """Look up all the questions of a batch, in the responder's present view."""

    def forget_view(self) -> None:
        """Call it when the responder's view changes. The old one may map a file that has been replaced."""

    def respond(self, index: int) -> int:
        """As `Responder.respond` for one datagram of that batch; or DECLINED, having changed nothing."""
        return DECLINED
