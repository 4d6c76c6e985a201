import dns.edns
import dns.message
import pytest

from secondaryd.wire import ede
from secondaryd.wire.constants import OPTION_EDE, REFUSED
from secondaryd.wire.ede import ExtendedError, extended_error, outcome_in_words
from secondaryd.wire.message import Edns, Message


def carrying(*options):
    return Message(edns=Edns(options=options))


def test_the_codes_are_those_that_dnspython_knows():
    for code in (value for name, value in vars(ede).items() if name.startswith("EDE_") and value):
        (read,) = dns.message.from_wire(carrying(extended_error(code, "why")).to_wire()).extended_errors()
        assert (read.code, read.text) == (code, "why")
        assert ExtendedError(code).name.upper().replace(" ", "_") == dns.edns.EDECode(code).name


@pytest.mark.parametrize(
    ("option", "error"),
    [
        (b"", None),
        (b"\0", None),
        (b"\0\x12", (18, "")),
        (b"\0\x12one\n\x1b[2Jline\0", (18, "one[2Jline")),
        (b"\xff\xff" + b"x" * 999, (65535, "x" * 200)),
    ],
)
def test_a_strangers_text_becomes_one_short_line(option, error):
    assert ExtendedError.from_message(carrying((OPTION_EDE, option))) == error


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "REFUSED"),
        ([extended_error(20)], "REFUSED (Not Authoritative)"),
        ([extended_error(18, "not\x1b you")], "REFUSED (Prohibited: 'not you')"),
        ([extended_error(999)], "REFUSED (unknown extended error 999)"),
    ],
)
def test_an_extended_error_is_given_in_words(options, words):
    assert outcome_in_words(Message(rcode=REFUSED, edns=Edns(options=tuple(options)))) == words


def test_one_without_text_is_explained_by_its_name():
    assert ExtendedError(22).explanation == "No Reachable Authority"
