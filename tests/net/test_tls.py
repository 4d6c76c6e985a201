from contextlib import suppress

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.net import tls
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.stream import HANGUPS
from tests.net.certificates import Authority


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


async def handshake(server_context, client_context, name="ns.test"):
    """The server's end, or None if it refused."""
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
    named = await handshake(server, tls.client_context(ca.path, *ca.issue("Flusher.Test")))
    assert (tls.client_names(named), named.selected_alpn_protocol()) == (("flusher.test",), "dot")
    plain = await handshake(server, tls.client_context(ca.path, *ca.issue("old", alternative_names=False)))
    assert tls.client_names(plain) == ("old",)
    assert tls.client_names(await handshake(server, tls.client_context(ca.path), "127.0.0.1")) == ()


async def test_a_client_certificate_from_another_authority_ends_the_handshake(ca, tmp_path):
    server, other = tls.server_context(*ca.issue("ns.test"), ca.path), Authority(tmp_path, "other")
    with suppress(ExchangeError):  # In TLS 1.3 the client may finish before it hears.
        assert await handshake(server, tls.client_context(ca.path, *other.issue("flusher.test"))) is None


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
