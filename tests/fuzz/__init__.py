"""Fuzz targets for every parser. `python -m tests.fuzz --help` runs them with coverage guidance."""

# The value says whether the target spends its time in compiled modules, and so is run under AddressSanitizer.
TARGETS = {
    "queries": True,
    "frames": True,
    "requests": True,
    "transfers": True,
    "zone_files": True,
    "settings": False,
    "zone_checks": True,
    "resolver_serving": True,
    "resolver_upstream": True,
    "side_channels": False,
    "quic": False,
    "fleet_option": False,
}
