"""Giving up root's privileges for those of server.user."""

import os
import pwd
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from secondaryd.daemon.host import foreign_file, is_read_only
from secondaryd.errors import SecondarydError, reason

_PR_SET_KEEPCAPS, _CAP_NET_BIND_SERVICE, _CAPABILITY_VERSION_3 = 8, 10, 0x20080522
_XDP_CAPABILITIES = {"NET_ADMIN": 12, "NET_RAW": 13, "IPC_LOCK": 14, "SYS_ADMIN": 21, "PERFMON": 38, "BPF": 39}


def become(
    user: str, state_dir: Path, own_files: tuple[str, ...], sockets: Iterable[int], *, binds_later: bool
) -> None:
    """Give `user` our files and sockets, and the state folder unless it holds others too. Then drop privileges.

    With `binds_later` this process keeps the right to bind low ports. Its children do not get it.
    """
    try:
        account = pwd.getpwnam(user)
    except KeyError:
        raise SecondarydError(f"server.user: there is no user {user!r}") from None
    if os.geteuid() == account.pw_uid:
        return
    try:
        is_writable = not is_read_only(state_dir)
        for name in own_files if is_writable else ():
            with suppress(FileNotFoundError):
                os.chown(state_dir / name, account.pw_uid, account.pw_gid, follow_symlinks=False)
        if not (foreign := foreign_file(state_dir, own_files)) and is_writable:
            os.chown(state_dir, account.pw_uid, account.pw_gid)
        for descriptor in sockets:  # Only one user's sockets can share a port, as they must during a reload.
            os.fchown(descriptor, account.pw_uid, account.pw_gid)
        os.initgroups(user, account.pw_gid)
        os.setresgid(account.pw_gid, account.pw_gid, account.pw_gid)
        with _keeping_bind_capability() if binds_later else nullcontext():
            os.setresuid(account.pw_uid, account.pw_uid, account.pw_uid)
    except OSError as error:
        raise SecondarydError(f"cannot become the user {user}: {reason(error)}; start as root") from None
    if not os.access(state_dir, os.W_OK | os.X_OK if is_writable else os.X_OK):
        cause = f'it also holds "{foreign}"; give state_dir a folder of its own' if foreign else "one above is closed"
        raise SecondarydError(f"the user {user} cannot use the state folder {state_dir}: {cause}")
    if not os.access(__file__, os.R_OK) or not os.access(os.__file__, os.R_OK):
        raise SecondarydError(f"the user {user} cannot read the installed program; install it under /opt or /usr")


def drop_xdp_capabilities(*, uses_xdp: bool) -> None:
    """For a user that was given them, as by systemd. Root would only get them back with its next program.

    CAP_BPF shows that they were given for XDP, even if that is not configured now.
    Each thread has its own, so call this before any other is started.
    """
    if not os.geteuid():
        return
    import ctypes

    libc = ctypes.CDLL(None, use_errno=True)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()  # Effective, permitted and inheritable: the low 32 bits of each, then the high
    if libc.capget(header, sets):
        return
    has_bpf = sets[4] >> _XDP_CAPABILITIES["BPF"] - 32 & 1
    if not (uses_xdp or has_bpf):
        return
    held = list(sets)
    for number in _XDP_CAPABILITIES.values():
        for kind in range(3):
            sets[3 * (number // 32) + kind] &= ~(1 << number % 32)
    if list(sets) != held and libc.capset(header, sets):
        raise SecondarydError(f"cannot drop the capabilities that XDP needed: {os.strerror(ctypes.get_errno())}")


@contextmanager
def _keeping_bind_capability() -> Iterator[None]:
    """Around a change of user: drop every capability but CAP_NET_BIND_SERVICE. See capabilities(7)."""
    import ctypes

    libc, only = ctypes.CDLL(None, use_errno=True), 1 << _CAP_NET_BIND_SERVICE
    libc.prctl(_PR_SET_KEEPCAPS, ctypes.c_ulong(1), *[ctypes.c_ulong(0)] * 3)
    yield
    if libc.capset((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)(only, only)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
