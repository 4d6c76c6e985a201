"""Reaching other servers. Outside the resolver, no other package opens an outgoing DNS socket.

A `Peer` is one address, and has the queues and limits for all that we send there. A `Route` says how to get to it:
the transport, our own address and our certificate. The TSIG key belongs to each request.

Work that has a task uses a `Link`. Refresh has no task for a zone, so it leaves its requests in the peer's queues.
"""

__all__ = ["datagrams", "dialer", "fair_queue", "faults", "host_names", "link", "network", "peer", "route", "serials"]
