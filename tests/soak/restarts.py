"""`secondaryd restart` under dnsperf and other clients, on every kind of listener."""

import random
import re
import signal
import ssl
import subprocess
import threading
import urllib.request
from contextlib import ExitStack, contextmanager
from functools import partial

import dns.message
import dns.query
import pytest

from secondaryd.control.client import ControlClient, Refused
from secondaryd.control.commands import Restart
from secondaryd.wire.constants import RD, TXT
from tests.harness.client import ask
from tests.harness.install import Install
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.scripted import Primary
from tests.harness.servers import KEY_NAME, KEY_SECRET, Zone
from tests.net.certificates import Authority
from tests.soak.daemon import Daemon, connect, frame, read_message
from tests.soak.versions import Load, Versions

ZONE, NAME, HOSTS = "soak.test.", "h000001.soak.test.", 2000


@contextmanager
def dnsperf(counts, queries, rate, port, *options):
    """Its connections stay open throughout. It must be left no query short, and get nothing but NOERROR."""
    command = ["dnsperf", "-s", HOST, "-p", str(port), "-d", queries, "-l", "900", "-t", "20", "-Q", str(rate)]
    with subprocess.Popen([*command, *options], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as client:
        try:
            yield
        finally:
            client.send_signal(signal.SIGINT)
            output = client.communicate()[0]
    completed = int(re.search(r"Queries completed: +(\d+)", output)[1])
    assert f"NOERROR {completed} (100.00%)" in output, (options, output[-2000:])
    assert "[Timeout]" not in output, (options, output[-2000:])  # Those in flight as it is stopped do not time out.
    assert not re.search(r"Reconnections: +[1-9]", output), (options, output[-2000:])
    counts.append(completed)


@contextmanager
def _repeating(counts, attempt):
    """Each attempt must succeed."""
    done, results = threading.Event(), []

    def repeat():
        while not done.wait(0.05):
            try:
                results.append(bool(attempt()))
            except Exception as error:
                results.append(error)

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert set(results) == {True}, attempt
    counts.append(len(results))


def _pipelined(sock, replies, rng):
    """Mostly a few queries at once, and now and then a hundred."""
    count = 100 if rng.random() < 0.05 else 3
    sock.sendall(b"".join(frame(f"h{rng.randrange(HOSTS):06}.{ZONE}", TXT, RD) for _ in range(count)))
    return all(read_message(replies).answer for _ in range(count))


class Site:
    """A daemon with every kind of listener, and their clients."""

    def __init__(self, folder, primary):
        self._folder, port, authority = folder, free_port(), Authority(folder)
        self._tls, self._http, self._resolver, self._resolver_tls, self._https = (free_port() for _ in range(5))
        self._context = ssl.create_default_context(cafile=authority.path)
        identity = 'tls_cert = "{}"\ntls_key = "{}"\n'.format(*authority.issue("ns.test"))
        extra = f'[http]\nlisten = "{HOST}:{self._http}"\n[resolver]\nlisten = "{HOST}:{self._resolver}"\n{identity}'
        extra += f'listen_tls = "{HOST}:{self._resolver_tls}"\nlisten_https = "{HOST}:{self._https}"\n'
        extra += f'stub = {{ "{ZONE}" = ["{HOST}:{port}"] }}\n'
        options = f'workers = 2\nlisten_tls = "{HOST}:{self._tls}"\n{identity}'
        zones = [Zone(ZONE, primaries=[primary.port])]
        self.daemon = Daemon(folder / "ours", zones, port, options=options, extra=extra)

    @contextmanager
    def loaded(self, counts, rate):
        (queries := self._folder / "queries").write_text("".join(f"h{n:06}.{ZONE} TXT\n" for n in range(HOSTS)))
        port, signed = self.daemon.port, ("-y", f"hmac-sha256:{KEY_NAME}:{KEY_SECRET}")
        streams = [(port, "tcp"), (self._tls, "dot"), (self._resolver, "tcp"), (self._resolver_tls, "dot")]
        with ExitStack() as stack:
            for target, *options in (port, "-c", "8"), (port, *signed), (self._resolver,):
                stack.enter_context(dnsperf(counts, queries, rate, target, *options))
            # With many queries outstanding, dnsperf 2.10 has reported late and lost replies, so the pipelining is ours.
            for target, mode in *streams, (self._https, "doh"):
                stack.enter_context(dnsperf(counts, queries, rate // 4, target, "-m", mode, "-q", "1"))
            for target, mode in streams:
                sock = connect((HOST, target))
                sock = self._context.wrap_socket(sock, server_hostname=HOST) if mode == "dot" else sock
                replies = stack.enter_context(stack.enter_context(sock).makefile("rb"))
                stack.enter_context(_repeating(counts, partial(_pipelined, sock, replies, random.Random(target))))
            for attempt in self._over_tcp, self._over_tls, self._of_the_resolver, self._over_http:
                stack.enter_context(_repeating(counts, attempt))
            yield

    def _over_tcp(self):
        return all(ask(self.daemon.port, NAME, "TXT", tcp=True, tsig=tsig, timeout=20).answer for tsig in (False, True))

    def _over_tls(self, port=None):
        query = dns.message.make_query(NAME, "TXT")
        return dns.query.tls(query, HOST, 20, port or self._tls, ssl_context=self._context, server_hostname=HOST).answer

    def _of_the_resolver(self):
        return self._over_tls(self._resolver_tls)

    def _over_http(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{HOST}:{self._http}/healthz", timeout=20) as response:
            return response.status == 200


def restarts(folder, full):
    """In each round an upgrade fails after it has migrated the store. Then come plain restarts, or at last an upgrade.

    The clients start afresh in each round, since the version that took a connection serves it only for so long.
    """
    needs("dnsperf")
    rounds, counts, versions, install = 10 if full else 1, [], Versions(ZONE, HOSTS), Install(folder / "install")
    with Primary([versions]) as primary:
        site = Site(folder, primary)
        daemon = site.daemon
        daemon.wrapper = install.wrapper
        with daemon:
            client = ControlClient(daemon.serving().state)
            for left in reversed(range(rounds)):
                with site.loaded(counts, 2000 if full else 200), Load(daemon.address, versions) as load:
                    install.upgrade()
                    install.edit("worker/main.py", new="raise SystemExit(3)\n")
                    with pytest.raises(Refused, match="a worker did not start"):
                        client.call(Restart())
                    daemon.follow(versions)
                    install.revert()
                    if left:
                        client.call(Restart())
                    else:
                        install.upgrade()
                    assert client.call(Restart()).pid == client.status().pid
                    daemon.follow(versions)
                assert not load.lost
                daemon.until(lambda: len(daemon.pids()) == 5, "kept old processes")
            assert client.status().version == "99"
            assert versions.whole_version_at(daemon.address) == versions.serial
    return f"{2 * rounds - 1} restarts and {rounds} that failed; none lost of over {sum(counts):,} queries"
