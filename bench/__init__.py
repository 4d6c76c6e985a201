"""Benchmarks. Each is bounded, keeps to loopback, and is run as `python -m bench.NAME`."""
