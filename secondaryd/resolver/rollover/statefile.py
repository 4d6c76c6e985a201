"""The file that keeps the trust points across restarts. It is only ever replaced whole."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from secondaryd import log
from secondaryd.config.resolver import ANCHOR_STATE_FILES
from secondaryd.durable import replacing, sync_folder
from secondaryd.errors import reason
from secondaryd.resolver.rollover.trustpoint import TrustPoint

FILE_NAME, _DRAFT_NAME, _DAMAGED_NAME = ANCHOR_STATE_FILES


def load(path: Path) -> list[TrustPoint]:
    """A file that cannot be used is set aside for the operator, and we begin again from the configured anchors."""
    try:
        points = msgspec.json.decode(path.read_bytes(), type=list[TrustPoint])
        if all(len(key.rdata) > 4 for point in points for key in point.keys):
            return points
        cause = "a key is cut short"
    except FileNotFoundError:
        return []
    except OSError as error:
        cause = reason(error)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        cause = str(error)
    aside = path.with_name(_DAMAGED_NAME)
    log.error("trust anchor state not read", file=str(path), error=cause, kept_as=str(aside))
    with suppress(OSError):
        path.replace(aside)
    return []


def save(path: Path, points: Iterable[TrustPoint]) -> None:
    """A crash at any moment leaves the old file or the new one. Raises OSError."""
    with replacing(path, path.with_name(_DRAFT_NAME), 0o600) as file:
        file.write(msgspec.json.format(msgspec.json.encode(list(points))).decode() + "\n")
    sync_folder(path.parent)
