"""Which kind of file system a folder is on."""

import os
import re
from pathlib import Path

MOUNTS = Path("/proc/self/mountinfo")
_SHARED_BY_MACHINES = {
    "9p", "afs", "beegfs", "ceph", "ceph-fuse", "cifs", "davfs", "gcsfuse", "gfs2", "glusterfs", "gpfs", "juicefs",
    "lustre", "nfs", "nfs4", "ocfs2", "rclone", "s3fs", "smb3", "smbfs", "sshfs", "vboxsf", "virtiofs",
}  # fmt: skip


def network_file_system(path: Path) -> str | None:
    """The type of the file system that holds `path`, if it is reached over a network or from a virtual machine."""
    try:
        lines = os.fsdecode(MOUNTS.read_bytes()).split("\n")[:-1]
    except OSError:
        return None
    real = path.resolve()
    holders = {}
    for line in lines:  # Of two mounts at one place, the later one hides the other.
        fields = line.split(" ")
        place = Path(re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), fields[4]))
        if real.is_relative_to(place):
            holders[len(place.parts)] = fields[fields.index("-", 6) + 1]
    kind = holders[max(holders)] if holders else ""
    return kind if kind.removeprefix("fuse.") in _SHARED_BY_MACHINES else None
