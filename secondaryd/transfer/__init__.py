"""AXFR and IXFR both ways, refresh, expire timers and NOTIFY."""
