"""Asking a server with the product's own client code."""

from contextlib import closing

from secondaryd.net import exchange
from secondaryd.net.address import Endpoint
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.link import Link
from secondaryd.peers.network import ConnectedUdp
from secondaryd.peers.route import Route


async def over_udp(address, exchanges, *, timeout, source=None):
    with closing(ConnectedUdp(address, source)) as sock:
        await exchange.over_udp(sock, exchanges, timeout=timeout)


async def ask(address, message, key=None, timeout=2):
    return await Link(Dialer(), Route(Endpoint(*address)), timeout, udp_share=1).ask(message, key)
