"""Why a version of a zone is not taken."""

from secondaryd.errors import SecondarydError


class BadVersion(SecondarydError):
    """An incoming version is not taken. The last good one stays."""


class LimitExceeded(BadVersion):
    """It is larger than a stated limit."""


class VerificationError(BadVersion):
    """Its ZONEMD digest or DNSSEC signatures do not verify."""


class BrokenHistory(BadVersion):
    """An IXFR does not continue our copy; ask the same primary for AXFR."""
