"""Whether this machine would let the daemon start: its state folder, its user and its addresses. Nothing is changed."""

import grp
import os
import pwd
import stat
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from secondaryd.cli.mounts import network_file_system
from secondaryd.config.caches import sockets_at
from secondaryd.config.schema import Config, Server
from secondaryd.config.xdp import Xdp
from secondaryd.control.client import ControlClient, NotRunning
from secondaryd.control.commands import ListZones
from secondaryd.control.protocol import SOCKET_NAME
from secondaryd.daemon.host import LOCK_NAME, foreign_file
from secondaryd.daemon.startup import OWN_FILES
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.address import Endpoint, interface_of, parse_host
from secondaryd.net.hosts import unpack_ip
from secondaryd.net.sockets import bind_udp, is_up
from secondaryd.store.lmdb.database import FILE_NAME
from secondaryd.traffic.outputs import check_replaceable
from secondaryd.xdp import requirements
from secondaryd.xdp.errors import NotPrivileged, XdpUnavailable

SOCKET_TABLES = Path("/proc/net")
_BOUND_STATES = {"udp": "07", "udp6": "07", "tcp": "0A", "tcp6": "0A"}  # Unconnected, and listening.
_RESOLVED = "systemd-resolved", "set DNSStubListener=no in resolved.conf"
_STUBS = {"127.0.0.53": _RESOLVED, "127.0.0.54": _RESOLVED, "127.0.1.1": ("NetworkManager's dnsmasq", "stop that")}


class Obstacle(NamedTuple):
    """It is not `certain` if it depends on who starts the daemon, or on what else runs by then."""

    setting: str
    text: str
    certain: bool = True


def obstacles(config: Config) -> Iterator[Obstacle]:
    yield from _state_folder(config.server.state_dir)
    yield from _user(config.server)
    yield from _addresses(config)
    if config.xdp:
        yield from _xdp(config.xdp, config.server)
    if config.dnstap and (file := config.dnstap.file):
        yield from _dnstap_file(file, config.server.state_dir)
    for name, cache in config.caches.items():
        if not isinstance(cache.address, Path):
            continue
        path = sockets_at(cache.address)[0] if cache.protocol == "knot-resolver" else cache.address
        if flaw := _why_not_a_socket(path):
            yield Obstacle(f"caches.{name}.address", flaw, certain=False)


def _xdp(xdp: Xdp, server: Server) -> Iterator[Obstacle]:
    """Nothing is attached. A program that is there already is our own, if the daemon is running."""
    is_running = _may_be_running(server.state_dir)
    queues: dict[str, int] = {}
    for name in xdp.interfaces:
        try:
            requirements.require_destination(server.listen)
            interface = requirements.usable_interface(name, checks_route=xdp.route_check)
            if not is_running:
                requirements.require_vacant(interface)
                queues[name] = requirements.count_queues(interface)
        except XdpUnavailable as error:
            yield _without_xdp(xdp, name, error)
            continue
        if interface.mtu > requirements.LARGEST_SAFE_MTU and not interface.has_program:
            text = f"{name} has an MTU of {interface.mtu}, with which most drivers refuse XDP"
            yield Obstacle("xdp.interfaces", text, certain=False)
    if queues:
        try:
            requirements.rehearse(checks_route=xdp.route_check, queues=sum(queues.values()))
        except XdpUnavailable as error:
            yield _without_xdp(xdp, " or ".join(queues), error)


def _without_xdp(xdp: Xdp, name: str, error: XdpUnavailable) -> Obstacle:
    outcome = "" if xdp.required else "; the sockets will answer"
    is_certain = xdp.required and not isinstance(error, NotPrivileged)
    return Obstacle("xdp.interfaces", f"no XDP on {name}: {error}{outcome}", is_certain)


def _why_not_a_socket(path: Path) -> str | None:
    """The daemon's user may be able to look where we cannot."""
    try:
        return None if stat.S_ISSOCK(path.stat().st_mode) else f"{path} is not a socket"
    except PermissionError:
        return None
    except OSError:
        return f"there is no socket {path}; is the cache running?"


def _dnstap_file(file: Path, state_dir: Path) -> Iterator[Obstacle]:
    """The daemon starts all the same, and goes on trying."""
    try:
        check_replaceable(file)
    except (OSError, ValueError) as error:
        yield Obstacle("dnstap.file", reason(error), certain=False)
    if file.parent != state_dir and not os.path.isdir(file.parent):
        yield Obstacle("dnstap.file", f"there is no folder {file.parent}", certain=False)


def _nearest_existing(path: Path) -> Path:
    return path if os.path.lexists(path) or path == path.parent else _nearest_existing(path.parent)


def _state_folder(state_dir: Path) -> Iterator[Obstacle]:
    setting, nearest = "server.state_dir", _nearest_existing(state_dir)
    try:
        found, filesystem = nearest.stat(), os.statvfs(nearest)
    except OSError as error:
        yield Obstacle(setting, f"cannot use {nearest}: {reason(error)}", not isinstance(error, PermissionError))
        return
    if not stat.S_ISDIR(found.st_mode):
        yield Obstacle(setting, f"{nearest} is a file, not a folder")
    elif filesystem.f_flag & os.ST_RDONLY or nearest.resolve().is_relative_to("/proc"):
        can_serve = all(os.path.isfile(state_dir / name) for name in (FILE_NAME, LOCK_NAME))
        yield Obstacle(setting, f"{nearest} is on a read-only file system", certain=not can_serve)
    elif found.st_uid == os.geteuid() and not os.access(nearest, os.W_OK | os.X_OK):
        yield Obstacle(setting, f"cannot write to {nearest}: permission denied")
    elif nearest != state_dir and not os.access(nearest, os.W_OK | os.X_OK):
        yield Obstacle(setting, f"{state_dir} does not exist, and you could not create it", certain=False)
    if kind := network_file_system(nearest):
        risk = "where the store's locks and shared memory may not work; use a local disk"
        yield Obstacle(setting, f"{state_dir} is on a network file system ({kind}), {risk}", certain=False)
    for name in *OWN_FILES, SOCKET_NAME:
        if os.path.isdir(state_dir / name) or (name == "lock" and os.path.islink(state_dir / name)):
            yield Obstacle(setting, f"{state_dir / name} is in the way of a file of that name; remove it")


def _user(server: Server) -> Iterator[Obstacle]:
    """The daemon gives the state folder to the user, unless it holds somebody else's files."""
    if not server.user:
        return
    try:
        account = pwd.getpwnam(server.user)
    except KeyError:
        yield Obstacle("server.user", f'there is no user "{server.user}"')
        return
    state_dir = server.state_dir.resolve()
    if account.pw_uid in (0, os.geteuid()):
        return
    if closed := _closed_above(state_dir, account):
        yield Obstacle("server.user", f"{server.user} cannot reach the state folder, since {closed} is closed to it")
    elif os.path.isdir(state_dir) and os.access(state_dir, os.R_OK):
        foreign = foreign_file(state_dir, OWN_FILES)
        if foreign and not _permits(state_dir, account, os.W_OK | os.X_OK):
            yield Obstacle("server.state_dir", f'it also holds "{foreign}"; give it a folder of its own')
    for module in Path(__file__).resolve(), Path(os.__file__).resolve():
        if _closed_above(module, account) or not _permits(module, account, os.R_OK):
            yield Obstacle("server.user", f"{server.user} cannot read the program; install it under /opt or /usr")
            break


def closed_secrets(config: Config) -> Iterator[tuple[Path, str]]:
    """Each secret that we can read and a service's user cannot, with advice. With `server.user`, root reads them."""
    account = None if config.server.user else _service_account(config)
    if account is None or account.pw_uid in (0, os.geteuid()):
        return
    advice = f"the daemon's user, {account.pw_name}, cannot read it; give it that user's group, and use chmod g+r"
    for file in dict.fromkeys([*config.secret_files, config.server.tls_key, config.http and config.http.tls_key]):
        if isinstance(file, Path) and not _permits(file, account, os.R_OK):
            yield file, advice


def _service_account(config: Config) -> pwd.struct_passwd | None:
    """The state folder's owner. Before the first start, the user whose group the configuration's folder hands down."""
    try:
        if config.server.state_dir.exists():
            return pwd.getpwuid(config.server.state_dir.stat().st_uid)
        if config.path and (folder := config.path.parent.stat()).st_mode & stat.S_ISGID:
            return pwd.getpwnam(grp.getgrgid(folder.st_gid).gr_name)
    except (OSError, KeyError):
        pass
    return None


def _closed_above(path: Path, account: pwd.struct_passwd) -> Path | None:
    return next((above for above in reversed(path.parents) if not _permits(above, account, os.X_OK)), None)


def _permits(path: Path, account: pwd.struct_passwd, wanted: int) -> bool:
    """By the mode's bits. Where we cannot tell, as with a POSIX access list, the answer is yes."""
    try:
        found = path.stat()
        if "system.posix_acl_access" in os.listxattr(path):
            return True
    except OSError:
        return True
    groups = os.getgrouplist(account.pw_name, account.pw_gid)
    shift = 6 if found.st_uid == account.pw_uid else 3 if found.st_gid in groups else 0
    return found.st_mode >> shift & wanted == wanted


def _addresses(config: Config) -> Iterator[Obstacle]:
    taken = [] if _may_be_running(config.server.state_dir) else list(_bound_addresses())
    for setting, address in config.listening():
        if cause := _why_not_bindable(address.host):
            yield Obstacle(setting, f"cannot listen on {address}: {cause}")
        elif not is_up(address.host):
            yield Obstacle(setting, f"{address} will be served only once this machine has the address", certain=False)
        elif advice := _beside_stub(address, taken):
            yield Obstacle(setting, advice, certain=False)
        elif any(map(address.overlaps, taken)):
            yield Obstacle(setting, f"another server listens on {address}; stop it before `run`", certain=False)


def blocked_wildcards(config: Config) -> Iterator[str]:
    """For `import`. BIND binds each address by itself, so it runs beside a stub resolver where we could not."""
    taken = list(_bound_addresses())
    for setting, address in config.listening():
        if advice := _beside_stub(address, taken):
            yield f"{setting}: {advice}"


def _beside_stub(address: Endpoint, taken: list[Endpoint]) -> str | None:
    """A stub resolver has a loopback address of its own, and is still there when the old name server has stopped."""
    stubs = sorted(one for one in taken if one.host in _STUBS and address.is_wildcard and address.overlaps(one))
    if not stubs:
        return None
    name, remedy = _STUBS[stubs[0].host]
    return (
        f"{address} cannot be listened on while {name} has {stubs[0]}; "
        f"list this machine's addresses in its place, or {remedy}"
    )


def _why_not_bindable(host: str) -> str | None:
    """Binds to a port of the kernel's choice, so that no running server is disturbed. An interface may come later."""
    try:
        if not interface_of(host):
            bind_udp((host, 0)).close()
    except SecondarydError as error:
        return str(error).partition("(UDP): ")[2]
    return None


def _may_be_running(state_dir: Path) -> bool:
    try:
        ControlClient(state_dir, 2).call(ListZones(" "))
    except SecondarydError as error:
        return not isinstance(error, NotRunning)
    return True


def _bound_addresses() -> Iterator[Endpoint]:
    """From the kernel's tables, which print an address as 32-bit numbers in the machine's byte order."""
    for table, state in _BOUND_STATES.items():
        try:
            rows = [line.split() for line in (SOCKET_TABLES / table).read_text().splitlines()[1:]]
        except OSError:
            continue
        for digits, _, port in (row[1].partition(":") for row in rows if row[3] == state):
            packed = b"".join(struct.pack("=I", int(digits[at : at + 8], 16)) for at in range(0, len(digits), 8))
            yield Endpoint(parse_host(unpack_ip(packed)), int(port, 16))
