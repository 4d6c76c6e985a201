import dns.message
import pytest
from hypothesis import given
from hypothesis import strategies as st

from secondaryd.wire.message import Edns, Message, Question, TooLarge
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.siphash import SipHash

name = st.lists(st.sampled_from([b"\1a", b"\1A", b"\2ab", b"\3\xc0\x0c\0"]), max_size=4).map(
    lambda ls: b"".join(ls) + b"\0"
)
typed_rdata = st.one_of(
    st.tuples(st.sampled_from([2, 5, 7, 8, 9, 12, 39]), name),
    st.tuples(st.just(15), name.map(lambda n: b"\xc0\1" + n)),
    st.tuples(st.just(14), st.tuples(name, name).map(b"".join)),
    st.tuples(st.just(65280), st.binary(max_size=300)),
)
record = st.builds(
    lambda owner, data, ttl: Record(owner, data[0], ttl, data[1]), name, typed_rdata, st.integers(0, 2**32 - 1)
)


@given(name, st.lists(record, max_size=30), st.lists(record, max_size=5))
def test_a_message_survives_compression_with_its_letter_case(qname, answer, additional):
    edns = Edns(1400, True, ((9, b"1234"),))
    message = Message(7, 0x8400, Question(qname, 1), 4, 23, answer, [], additional, edns)
    assert Message.from_wire(message.to_wire()) == message


@given(st.lists(st.tuples(name, name), min_size=1, max_size=20))
def test_dnspython_reads_what_we_write(pairs):
    wire = Message(1, 0x8000, answer=[Record(owner, 2, 1, target) for owner, target in pairs]).to_wire()
    read = dns.message.from_wire(wire, one_rr_per_rrset=True).answer
    assert [(rrset.name.to_wire(), rrset[0].to_wire()) for rrset in read] == pairs


def test_names_past_the_reach_of_pointers_are_written_whole():
    answer = [Record(b"\1x\0", 16, 1, bytes(20000)), *[Record(b"\1y\1z\0", 2, 1, b"\1y\1z\0")] * 3]
    assert Message.from_wire(Message(answer=answer).to_wire()).answer == answer


def test_repeated_names_are_compressed():
    owner = b"\7example\3com\0"
    wire = Message(question=Question(owner, 2), answer=[Record(owner, 2, 1, b"\2ns" + owner)] * 2).to_wire()
    assert len(wire) == 12 + 17 + (12 + 5) + (12 + 2)


def test_a_message_over_its_limit_is_refused():
    with pytest.raises(TooLarge):
        Message(answer=[Record(b"\0", 16, 1, bytes(600))]).to_wire(512)


@pytest.mark.parametrize("data", [b"\xc0\0", b"\1a\xc0\0", b"\xc0\2\0", b"\x40a\0", b"\3ab", b"\x3f" * 400 + bytes(70)])
def test_bad_names_are_malformed(data):
    with pytest.raises(Malformed):
        Reader(data).name()


@pytest.mark.parametrize(("rtype", "rdata"), [(2, b""), (15, b"\0"), (5, b"\3ab"), (2, b"\1a\0junk"), (1, b"\xc0\x0c")])
def test_odd_rdata_is_kept_exactly(rtype, rdata):
    answer = [Record(b"\1a\0", rtype, 5, rdata), Record(b"\1a\0", 1, 5, bytes(4))]
    assert Message.from_wire(Message(answer=answer).to_wire()).answer == answer


@pytest.mark.parametrize(("size", "digest"), [(0, 0x726FDB47DD0E0E31), (15, 0xA129CA6149BE45E5)])
def test_siphash_gives_the_values_in_its_paper(size, digest):
    assert SipHash(bytes(range(16))).of(bytearray(range(size)), size) == digest
    assert SipHash(bytes(range(16))).of(bytearray(range(size + 8)), size) == digest
    with pytest.raises(IndexError):
        SipHash(bytes(16)).of(bytearray(size), size + 1)
