"""A blocking client for DNS over QUIC, on qh3 alone. It sends whatever it is given."""

import socket
import ssl
import time
from collections import defaultdict
from contextlib import suppress

import dns.message
from qh3 import QuicConfiguration, QuicConnection, quic_events

from tests.harness.client import is_readable
from tests.harness.ports import HOST, family_of

PATIENCE = 60


class QuicClient:
    """`received` has the bytes of each stream, `ended` those that are complete, and `resets` the codes of the rest."""

    def __init__(self, port, identity=(), *, host=HOST, source=None, **settings):
        settings = {"alpn_protocols": ["doq"], "verify_mode": ssl.CERT_NONE, "idle_timeout": 600, **settings}
        configuration = QuicConfiguration(probe_datagram_size=False, **settings)
        if identity:
            configuration.load_cert_chain(*identity)
        self.tickets = []
        self.quic = QuicConnection(configuration=configuration, session_ticket_handler=self.tickets.append)
        self.address = host, port
        self.received = defaultdict(bytearray)
        self.ended = set()
        self.resets = {}
        self.sock = None
        self.move_to(source or host)
        self.quic.connect(self.address, time.monotonic())
        self.until(lambda: self.quic._handshake_confirmed)

    def move_to(self, source):
        """Go on from another port, as after a change in a NAT."""
        sock = socket.socket(family_of(source), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sock.bind((source, 0))
        sock.connect(self.address)
        if self.sock:
            self.sock.close()
        self.sock = sock

    @property
    def close_code(self):
        """None while it is open."""
        return self.quic._close_event and self.quic._close_event.error_code

    def send(self, data, *, end=True, stream=None):
        if stream is None:
            self.until(lambda: self.quic.get_next_available_stream_id() // 4 < self.quic.max_concurrent_bidi_streams)
            stream = self.quic.get_next_available_stream_id()
        if self.close_code is None:
            self.quic.send_stream_data(stream, data, end)
        return stream

    def messages(self, stream):
        """All that the stream brings, in wire format."""
        self.until(lambda: stream in self.ended or stream in self.resets)
        data = bytes(self.received.pop(stream, b""))
        found = []
        at = 0
        while at < len(data):
            end = at + 2 + int.from_bytes(data[at : at + 2])
            found.append(data[at + 2 : end])
            at = end
        return found

    def ask(self, name, rtype, **options):
        """The first message of the reply, or None."""
        request = dns.message.make_query(name, rtype, id=0, **options)
        found = self.messages(self.send(request.to_wire(prepend_length=True)))
        return dns.message.from_wire(found[0]) if found else None

    def wait_for_close(self):
        self.until(lambda: False)
        return self.close_code

    def until(self, condition):
        """Run the connection until the condition holds, or it is closed."""
        deadline = time.monotonic() + PATIENCE
        while not condition() and self.close_code is None:
            assert time.monotonic() < deadline, "the server did not get there"
            self.flush()
            wait = (self.quic.get_timer() or deadline) - time.monotonic()
            is_readable(self.sock, min(0.1, max(0, wait)))
            self.take_in()

    def flush(self):
        for datagram, _ in self.quic.datagrams_to_send(time.monotonic()):
            with suppress(ConnectionRefusedError):
                self.sock.send(datagram)

    def take_in(self):
        with suppress(BlockingIOError, ConnectionRefusedError):
            while True:
                self.quic.receive_datagram(self.sock.recv(1 << 16), self.address, time.monotonic())
        if (timer := self.quic.get_timer()) is not None and timer <= time.monotonic():
            self.quic.handle_timer(time.monotonic())
        while event := self.quic.next_event():
            if isinstance(event, quic_events.StreamDataReceived):
                self.received[event.stream_id] += event.data
                if event.end_stream:
                    self.ended.add(event.stream_id)
            elif isinstance(event, quic_events.StreamReset):
                self.resets[event.stream_id] = event.error_code

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.quic.close()
        self.flush()
        self.sock.close()
