import ssl
import time
from contextlib import suppress

import pytest
import trio
from cryptography.x509 import ExtendedKeyUsageOID

from secondaryd.errors import SecondarydError
from secondaryd.net import tls, tls_server
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.stream import HANGUPS, hang_up
from secondaryd.net.trust import ChainVerdict
from tests.net.certificates import Authority


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


async def handshake(server_context, client_context, name="ns.test"):
    """The server's end and its verdict, or None if it refused."""
    near, far = map(trio.SocketStream, trio.socket.socketpair())
    accepted = failure = None

    async def accept():
        nonlocal accepted
        with suppress(*HANGUPS):
            accepted = await tls.accept(far, server_context, 10)
        await far.aclose()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(accept)
        try:
            await tls.secure(near, client_context, name, 10)
        except ExchangeError as error:
            failure = error
    await near.aclose()
    if failure:
        raise failure
    return accepted


async def test_a_client_is_known_by_its_certificate_or_not_at_all(ca):
    server = tls.server_context(*ca.issue("ns.test"), ca.path)
    named, verdict = await handshake(server, tls.client_context(ca.path, *ca.issue("Flusher.Test")))
    assert (verdict.names, named.selected_alpn_protocol()) == (("flusher.test",), "dot")
    _, plain = await handshake(server, tls.client_context(ca.path, *ca.issue("old", alternative_names=False)))
    assert plain.names == ("old",)
    assert (await handshake(server, tls.client_context(ca.path), "127.0.0.1"))[1] == ChainVerdict()


async def test_a_certificate_that_does_not_verify_counts_as_none(ca, tmp_path):
    server = tls.server_context(*ca.issue("ns.test"), ca.path)
    for identity, cause in [
        (Authority(tmp_path, "other").issue("flusher.test"), "unable to get local issuer"),
        (ca.issue("late.test", seconds=-60), "certificate has expired"),
        (Authority(tmp_path, "late", ca, seconds=-60).issue("flusher.test"), "certificate has expired"),
        (ca.issue("server.test", uses=[ExtendedKeyUsageOID.SERVER_AUTH]), "certificate purpose"),
    ]:
        _, verdict = await handshake(server, tls.client_context(ca.path, *identity))
        assert (verdict.names, verdict.is_trusted) == ((), False)
        assert cause in verdict.distrust


async def test_a_verdict_lasts_until_the_first_certificate_of_the_chain_expires(ca, tmp_path):
    began = time.time()
    identity = Authority(tmp_path, "middle", ca, seconds=3600).issue("flusher.test")
    server = tls.server_context(*ca.issue("ns.test"), ca.path)
    _, verdict = await handshake(server, tls.client_context(ca.path, *identity))
    assert verdict.names == ("flusher.test",)
    assert began + 3598 < verdict.until < time.time() + 3602


async def test_a_pinned_certificate_needs_no_authority(ca):
    identity = ca.issue("flusher.test")
    server = tls.server_context(*ca.issue("ns.test"), identity[0])
    assert (await handshake(server, tls.client_context(ca.path, *identity)))[1].names == ("flusher.test",)


async def test_hanging_up_sends_close_notify_even_when_cancelled(ca):
    near, far = map(trio.SocketStream, trio.socket.socketpair())
    strict = tls.server_context(*ca.issue("ns.test"))
    strict.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    strict.num_tickets = 0

    async def visit():
        secured = await tls.secure(near, tls.client_context(ca.path), "ns.test", 30)
        with trio.CancelScope() as scope:
            scope.cancel()
            await hang_up(secured)

    async with trio.open_nursery() as nursery, far:
        nursery.start_soon(visit)
        accepted, _ = await tls.accept(far, strict, 30)
        assert await accepted.receive_some() == b""


async def test_where_openssl_is_hidden_a_strange_certificate_ends_the_handshake(ca, tmp_path, monkeypatch):
    monkeypatch.setattr(tls_server, "native_context", lambda context: None)
    server, other = tls.server_context(*ca.issue("ns.test"), ca.path), Authority(tmp_path, "other")
    with suppress(ExchangeError):  # In TLS 1.3 the client may finish before it hears.
        assert await handshake(server, tls.client_context(ca.path, *other.issue("flusher.test"))) is None
    assert (await handshake(server, tls.client_context(ca.path, *ca.issue("a.test"))))[1].names == ("a.test",)
    assert server.num_tickets == 0


async def test_the_client_says_why_it_distrusts_a_server(ca, tmp_path):
    server = tls.server_context(*ca.issue("ns.test"))
    with pytest.raises(ExchangeError, match="does not verify: Hostname mismatch"):
        await handshake(server, tls.client_context(ca.path), "other.test")
    with pytest.raises(ExchangeError, match="does not verify: unable to get local issuer"):
        await handshake(server, tls.client_context(Authority(tmp_path, "other").path))


async def test_the_minimum_version_holds(ca):
    old = tls.client_context(ca.path)
    old.maximum_version = tls.TLS_1_2
    assert await handshake(tls.server_context(*ca.issue("ns.test")), old)
    with pytest.raises(ExchangeError, match="TLS: "):
        await handshake(tls.server_context(*ca.issue("ns.test"), minimum=tls.TLS_1_3), old)


def test_bad_files_are_named(ca, tmp_path):
    (cert, key), (_, other_key) = ca.issue("a"), ca.issue("b")
    for arguments, complaint in [
        ((tmp_path / "absent", key), "cannot read .*absent: no such file"),
        ((key, key), "ca-a.key holds no certificate"),
        ((cert, None), "ca-a.pem holds no private key"),
        ((cert, other_key), "do not belong together"),
        ((cert, key, key), "ca-a.key holds no certificate"),
    ]:
        with pytest.raises(SecondarydError, match=complaint):
            tls.server_context(*arguments)
    assert "PRIVATE" not in repr(tls.read_pem(key))
