"""Why a version of a zone is not taken."""

from secondaryd.errors import SecondarydError


class BadVersion(SecondarydError):
    """An incoming version is not taken. The last good one stays."""


class LimitExceeded(BadVersion):
    """It is larger than a stated limit."""


class VerificationError(BadVersion):
    """Its ZONEMD digest or DNSSEC signatures do not verify."""

    general_kind = "its version of the zone fails verification"


class BrokenHistory(BadVersion):
    """An IXFR does not continue our copy; ask the same primary for AXFR."""

    general_kind = "its IXFR does not continue our copy"
