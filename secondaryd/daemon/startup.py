"""All that comes before the event loop: bind, drop privileges, open the store and start the workers."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import lmdb

from secondaryd import log
from secondaryd.config.resolver import ANCHOR_STATE_FILES
from secondaryd.config.schema import Config
from secondaryd.daemon import crash, host, privileges
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.plan import Plan, plan_start
from secondaryd.daemon.pool import WorkerPool
from secondaryd.daemon.restart import stand_in
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.errors import SecondarydError
from secondaryd.guarded import read_guarded
from secondaryd.store.clock import Clock
from secondaryd.store.committer import Committer, server_secret
from secondaryd.store.errors import DamagedStore, ProcessIdTaken
from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.database import COPY_SUFFIX, FILE_NAME, FORMAT, LOCK_NAME, REPLACED_NAME, Database
from secondaryd.store.lmdb.readers import ReaderTable
from secondaryd.worker.counters import SharedCounters

if TYPE_CHECKING:
    from secondaryd.net.tls_context import Identity
    from secondaryd.resolver.config import ResolverConfig

_FIRST_FREE_PORT = 1024
MANY_ZONES = 2000
OWN_FILES = (
    host.LOCK_NAME,
    crash.REPORT_NAME,
    FILE_NAME,
    FILE_NAME + COPY_SUFFIX,
    LOCK_NAME,
    REPLACED_NAME,
    *ANCHOR_STATE_FILES,
)


class Files(NamedTuple):
    """What the listeners need from the files that a configuration names."""

    identity: "Identity | None"
    resolver: "ResolverConfig | None"
    http_identity: "Identity | None" = None
    token_digests: tuple[bytes, ...] = ()


class Started(NamedTuple):
    """What exists before the event loop does."""

    plan: Plan
    listeners: Listeners
    files: Files
    committer: Committer
    pool: WorkerPool
    lock: int


def start(config: Config, stack: ExitStack, predecessor: Predecessor | None = None) -> Started:
    """With a predecessor the workers are left for last, so that a start that fails has taken no query."""
    check_purpose(config)
    state_dir = config.server.state_dir
    if predecessor:
        predecessor.check(config)
    lock = predecessor.lock if predecessor else stack.enter_context(host.claim(state_dir))
    listeners = Listeners(config, None, predecessor.sockets, predecessor.xdp) if predecessor else Listeners(config)
    privileges.drop_xdp_capabilities(uses_xdp=config.xdp is not None)
    files = read_files(config)
    if config.server.user:
        _read_keys(config)
        binds_later = any(address.port < _FIRST_FREE_PORT for address in listeners.unbound())
        privileges.become(config.server.user, state_dir, OWN_FILES, listeners.by_descriptor, binds_later=binds_later)
    host.close_to_others(state_dir, OWN_FILES)
    room.release_heap()  # What reading the configuration took. Of LMDB's large tables, only the start is used.
    shared, clock = SharedCounters(), Clock()
    with stand_in.taking_time():  # The whole store may have to be read, or migrated.
        crash.watch(state_dir)
        if predecessor:
            predecessor.borrow_store()
        try:
            table = ReaderTable(predecessor.readers) if predecessor and predecessor.readers is not None else None
            database = stack.enter_context(closing(Database(state_dir, leases=shared.leases, table=table)))
            committer = Committer(database, clock, shared.count_commit)
            plan = plan_start(config, committer, takes_over=predecessor is not None)
            secret = server_secret(committer)
            if len(plan.relisting.wanted) >= MANY_ZONES and plan.is_on_disk and not predecessor:
                _release_memory(database)
        except lmdb.Error as error:
            raise DamagedStore(str(state_dir / FILE_NAME), str(error)) from None
        except ProcessIdTaken as error:
            raise SecondarydError(str(error)) from None
    if database.format < FORMAT:
        log.info("store migrated", old_format=database.format, format=FORMAT)
    assert database.table
    pool = stack.enter_context(closing(WorkerPool(config, shared, clock.offset, secret, database.table.descriptor)))
    for spec in [] if predecessor else pool.specs(pool.settings(config, files.identity), listeners):
        pool.spawn(spec)
    pool.let_workers_start()
    return Started(plan, listeners, files, committer, pool, lock)


def _release_memory(database: Database) -> None:
    """LMDB keeps a buffer for each page of its largest commit, which is mostly the one that lists the zones."""
    database.reopen()
    room.release_heap()


def _read_keys(config: Config) -> None:
    """Read key files before privileges are dropped. One that cannot be read is reported when it is needed."""
    paths = {path for files in config.tls_files() for path in files}
    paths |= {zone.expire_signing_key for zone in config.zone_settings()}
    for path in paths:
        with suppress(OSError):
            if path:
                read_guarded(path, Path.read_bytes)


def check_purpose(config: Config) -> None:
    """A file that an editor or a full disk has emptied must not drop every zone."""
    if not (config.zones or config.server.listen or config.resolver or config.caches or config.http):
        raise SecondarydError(f"{config.path}: it gives nothing to do: no zones, no server.listen and no resolver")


def read_files(config: Config) -> Files:
    """Raises SecondarydError. The modules are loaded only where they are needed."""
    server, identity, resolver = config.server, None, None
    if (server.listen_tls or server.listen_quic) and server.tls_cert:
        from secondaryd.net.tls_context import read_identity

        identity = read_identity(server.tls_cert, server.tls_key, server.tls_client_ca)
    if config.uses_quic():
        from secondaryd.daemon.credentials import try_quic

        try_quic(config)
    if config.resolver:
        from secondaryd.resolver.process import prepare

        resolver = prepare(config)
    files = Files(identity, resolver)
    if config.http and config.http.tls_cert:
        from secondaryd.net.tls_context import read_identity

        files = files._replace(http_identity=read_identity(config.http.tls_cert, config.http.tls_key, None))
    if config.http and config.http.token_file:
        from secondaryd.control.tokens import digests_of, read_tokens

        files = files._replace(token_digests=digests_of(read_tokens(config.http.token_file)))
    return files
