from tests.daemon.conftest import daemon, zone_file

__all__ = ["daemon", "zone_file"]
