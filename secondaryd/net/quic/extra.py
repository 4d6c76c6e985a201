"""The optional library that QUIC needs."""

from importlib import import_module

from secondaryd.errors import SecondarydError

SERIES = "2.1"  # `handshake` extends parts of it that are private, and that another series may change.


def require_qh3() -> None:
    """Raises SecondarydError, which says what to install."""
    try:
        version = import_module("qh3").__version__
    except ImportError:
        found = "which is not installed"
    else:
        if version.startswith(f"{SERIES}."):
            return
        found = f"but {version} is installed"
    raise SecondarydError(
        f"QUIC needs version {SERIES} of the Python package qh3, {found}; "
        f"install secondaryd with its extra \"quic\", or run: pip install 'qh3~={SERIES}.2'"
    )
