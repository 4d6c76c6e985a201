"""Why XDP cannot be had."""

from secondaryd.errors import SecondarydError

_NEEDED = "it takes root, or CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW, when the daemon is started"


class XdpUnavailable(SecondarydError):
    """The interface, the kernel or this build does not allow it. The text does not name the interface."""


class NotPrivileged(XdpUnavailable):
    """Somebody with more privileges might succeed."""

    def __init__(self, text: str = _NEEDED) -> None:
        super().__init__(text)
