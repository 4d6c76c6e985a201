"""Frames and rings, with no kernel."""

import socket

import pytest

from tests.harness.frames import PretendQueue, Udp, folded_sum, read_frame

IPV6 = {"source": bytes.fromhex("20010db8") + bytes(11) + b"\2", "destination": bytes.fromhex("20010db8") + bytes(12)}


def echo(batch):
    packets = [batch.packet(index) for index in range(batch.receive())]
    for index, packet in enumerate(packets):
        batch.reply(index, packet, len(packet))
    batch.flush()
    return packets


@pytest.mark.parametrize("addresses", [{}, IPV6])
def test_replies_of_every_size_are_whole_frames_while_the_counts_wrap(addresses):
    queue = PretendQueue(8, 8)
    batch = queue.open()
    for size in range(0, 1450, 7):
        queries = [Udp(bytes([fill]) * (size + n), **addresses) for n, fill in enumerate((0, 255, 77))]
        queue.deliver(query.to_frame() for query in queries)
        echo(batch)
        assert queue.collect() == [query.answered(query.payload).to_frame() for query in queries]


def test_a_checksum_of_zero_is_sent_as_all_ones():
    query = Udp(b"\0\0", **IPV6)
    query = query._replace(payload=query.to_frame()[-4:-2])
    queue = PretendQueue()
    queue.deliver([query.to_frame()])
    echo(queue.open())
    assert queue.collect()[0][-4:-2] == b"\xff\xff"


def test_only_an_undamaged_datagram_is_read():
    four, six = Udp(b"query"), Udp(b"query", **IPV6)
    sound = [four.to_frame(checksum=0), four.to_frame() + bytes(13)]
    sound += [one.to_frame(checksum=folded_sum(one.pseudo_header())) for one in (four, six)]
    damaged = [six.to_frame(checksum=0), four.to_frame(fragment=1), four.to_frame(options=bytes(4))]
    for frame in four.to_frame(), six.to_frame():
        damaged += [frame[:-1], frame[:-1] + b"Y", frame[:20], frame[:27] + b"\x55" + frame[28:]]
    queue = PretendQueue()
    queue.deliver(sound + damaged)
    assert echo(queue.open()) == [b"query"] * len(sound) + [b""] * len(damaged)


def test_the_next_worker_drops_only_the_batch_that_the_last_one_died_with():
    queue = PretendQueue(8, 8)
    for _ in range(20):
        queue.deliver([Udp(b"fatal").to_frame()] * 5)
        dying = queue.open()
        dying.receive()
        dying.reply(0, b"unsent", 6)
        queue.deliver([Udp(b"waiting").to_frame()] * 3)
        assert echo(queue.open()) == [b"waiting"] * 3
        assert [read_frame(frame).payload for frame in queue.collect()] == [b"waiting"] * 3
        assert len(queue.fill) == 8


@pytest.mark.parametrize("listening", ["127.0.0.1", "0.0.0.0"])
def test_a_reply_goes_through_the_socket_if_it_is_too_large_or_no_frame_is_free(listening):
    with socket.socket(type=socket.SOCK_DGRAM) as listener, socket.socket(type=socket.SOCK_DGRAM) as client:
        listener.bind((listening, 0))
        client.bind(("127.0.0.1", 0))
        client.settimeout(10)
        ends = [bytes([127, 0, 0, 1])] * 2 + [client.getsockname()[1], listener.getsockname()[1]]
        queue = PretendQueue(8, 2)
        payloads = [bytes(573), bytes(572), b"second", b"third"]
        queue.deliver(Udp(payload, *ends).to_frame() for payload in payloads)
        echo(queue.open(600, [listener]))
        assert [read_frame(frame).payload for frame in queue.collect()] == payloads[1:3]
        assert [client.recv(999), client.recv(999)] == [payloads[0], payloads[3]]


def test_no_datagram_can_be_read_once_its_frame_is_given_back():
    queue = PretendQueue()
    queue.deliver([Udp(b"query").to_frame()])
    echo(batch := queue.open())
    with pytest.raises(IndexError):
        batch.packet(0)
