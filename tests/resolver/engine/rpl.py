"""Deckard's scenario files: their settings, scripted servers and steps."""

import ipaddress
import re
from dataclasses import dataclass, field

import dns.flags
import dns.name
import dns.opcode
import dns.rcode
import dns.rdata
import dns.rdataclass
import dns.rdatatype

from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Record

SECTIONS = ("answer", "authority", "additional")
FLAGS = ("QR", "AA", "TC", "RD", "RA", "AD", "CD")
OPCODES = ("QUERY", "IQUERY", "STATUS", "NOTIFY", "UPDATE")
CLASSES = ("IN", "CH", "HS")
MATCH_WORDS = {
    "opcode",
    "qtype",
    "qname",
    "qcase",
    "subdomain",
    "flags",
    "rcode",
    "question",
    "edns",
    "nsid",
    "all",
    *SECTIONS,
}
ADJUST_WORDS = {"copy_id", "copy_query", "raw_id", "do_not_answer"}
STEPS_WITH_ENTRY = {"QUERY", "REPLY", "CHECK_ANSWER", "CHECK_OUT_QUERY"}
DEFAULT_TTL, DEFAULT_PAYLOAD = 3600, 4096


@dataclass(eq=False)
class Template:
    """An ENTRY: a query to send, a reply to give, or a response to expect. A `mandatory` reply must be asked for."""

    message: Message = field(default_factory=lambda: Message(edns=Edns(DEFAULT_PAYLOAD)))
    match: set[str] = field(default_factory=set)
    adjust: set[str] = field(default_factory=set)
    raw: bytes | None = None
    mandatory: bool = False


@dataclass
class Range:
    first: int
    last: int
    addresses: set[str] = field(default_factory=set)
    templates: list[Template] = field(default_factory=list)


@dataclass
class Step:
    number: int
    kind: str
    arguments: list[str]
    template: Template | None = None


@dataclass
class Scenario:
    config: dict[str, list[str]]
    ranges: list[Range]
    steps: list[Step]


def name_of(text):
    return dns.name.from_text(text).to_wire()


def host_of(text):
    return str(ipaddress.ip_address(text))


def _head(line):
    """A line's owner, TTL, class and type, and the words after them."""
    owner, *words = line.split()
    ttl, rclass = DEFAULT_TTL, "IN"
    while words[0].isdigit() or words[0].upper() in CLASSES:
        ttl, rclass = (int(word), rclass) if (word := words.pop(0)).isdigit() else (ttl, word)
    return name_of(owner), ttl, int(dns.rdataclass.from_text(rclass)), int(dns.rdatatype.from_text(words[0])), words[1:]


def record_of(line):
    owner, ttl, rclass, rtype, words = _head(line)
    rdata = dns.rdata.from_text(rclass, rtype, " ".join(words), dns.name.root, relativize=False)
    return Record(owner, rtype, ttl, rdata.to_wire(), rclass)


def _known(words, known, what):
    if unknown := set(words) - known:
        raise ValueError(f"unknown {what} {min(unknown)}")
    return words


def parse(text):
    """Raises ValueError for whatever the format does not have."""
    head, _, body = text.partition("CONFIG_END")
    scenario = Scenario({}, [], [])
    for line in _lines(head):
        if line.startswith("#"):
            continue
        key, _, value = line.partition(":")
        scenario.config.setdefault(key.strip(), []).append(value.partition("#")[0].strip().strip("\"'"))
    lines, in_range = _lines(body), False
    for line in lines:
        keyword, *words = line.split()
        if keyword == "RANGE_BEGIN":
            scenario.ranges.append(Range(int(words[0]), int(words[1]), set(map(host_of, words[2:]))))
        elif keyword == "ADDRESS":
            scenario.ranges[-1].addresses.add(host_of(words[0]))
        elif keyword == "STEP":
            _known(words[1:2], STEPS_WITH_ENTRY | {"TIME_PASSES"}, "step")
            scenario.steps.append(Step(int(words[0]), words[1], words[2:]))
        elif keyword == "ENTRY_BEGIN" and in_range:
            scenario.ranges[-1].templates.append(_template(lines))
        elif keyword == "ENTRY_BEGIN" and scenario.steps[-1].template is None:
            scenario.steps[-1].template = _template(lines)
        else:
            _known([keyword], {"SCENARIO_BEGIN", "SCENARIO_END", "RANGE_END"}, "keyword")
        in_range = keyword == "RANGE_BEGIN" or (in_range and keyword != "RANGE_END")
    for step in scenario.steps:
        if step.kind in STEPS_WITH_ENTRY and step.template is None:
            raise ValueError(f"step {step.number} has no entry")
        if step.kind == "TIME_PASSES" and (len(step.arguments) != 2 or step.arguments[0] != "ELAPSE"):
            raise ValueError(f"step {step.number} is not TIME_PASSES ELAPSE and a number of seconds")
    return scenario


def _lines(text):
    for line in text.splitlines():
        if content := re.match(r'(?:"[^"]*"|\\.|[^;])*', line)[0].strip():
            yield content


def _template(lines):
    template, section = Template(), None
    message = template.message
    while (line := next(lines)) != "ENTRY_END":
        keyword, *words = line.split()
        if keyword == "MATCH":
            template.match.update(_known(words, MATCH_WORDS, "MATCH element"))
        elif keyword == "ADJUST":
            template.adjust.update(_known(words, ADJUST_WORDS, "ADJUST element"))
        elif keyword == "MANDATORY":
            template.mandatory = True
        elif keyword == "RAW":
            template.raw = bytes.fromhex(next(lines))
        elif keyword == "REPLY":
            _set_header(message, words)
        elif keyword == "SECTION":
            (section,) = _known([words[0].lower()], {"question", *SECTIONS}, "section")
        elif section == "question":
            name, _, rclass, rtype, _ = _head(line)
            message.question = message.question or Question(name, rtype, rclass)
        elif section in SECTIONS:
            getattr(message, section).append(record_of(line))
        else:
            raise ValueError(f"unknown keyword {keyword}")
    return template


def _set_header(message, words):
    for word in words:
        if word in FLAGS:
            message.flags |= int(dns.flags.from_text(word))
        elif word in OPCODES:
            message.opcode = int(dns.opcode.from_text(word))
        elif word == "DO":
            message.edns = message.edns._replace(dnssec_ok=True)
        else:
            message.rcode = int(dns.rcode.from_text(word))
