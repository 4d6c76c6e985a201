"""Deckard's scenario files: their settings, scripted servers and steps."""

import ipaddress
import re
from dataclasses import dataclass, field

import dns.flags
import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype

from secondaryd.wire.message import Question
from secondaryd.wire.record import Record

SECTIONS = ("answer", "authority", "additional")
FLAGS = ("QR", "AA", "TC", "RD", "RA", "AD", "CD")
DEFAULT_TTL = 3600


@dataclass
class Template:
    """An ENTRY: a query to send, a reply to give, or a response to expect."""

    match: set[str] = field(default_factory=set)
    adjust: set[str] = field(default_factory=set)
    flags: int = 0
    rcode: int = 0
    dnssec_ok: bool = False
    question: Question | None = None
    sections: dict[str, list[Record]] = field(default_factory=lambda: {name: [] for name in SECTIONS})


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


def record_of(line):
    owner, *words = line.split()
    ttl = DEFAULT_TTL
    while words[0].isdigit() or words[0] == "IN":
        ttl = ttl if (word := words.pop(0)) == "IN" else int(word)
    rdata = dns.rdata.from_text("IN", words[0], " ".join(words[1:]), dns.name.root, relativize=False)
    return Record(name_of(owner), int(rdata.rdtype), ttl, rdata.to_wire())


def parse(text):
    head, _, body = text.partition("CONFIG_END")
    scenario = Scenario({}, [], [])
    for line in _lines(head):
        key, _, value = line.partition(":")
        scenario.config.setdefault(key, []).append(value.partition("#")[0].strip().strip('"'))
    lines, in_range = _lines(body), False
    for line in lines:
        keyword, *words = line.split()
        if keyword == "RANGE_BEGIN":
            scenario.ranges.append(Range(int(words[0]), int(words[1]), set(words[2:])))
        elif keyword == "ADDRESS":
            scenario.ranges[-1].addresses.add(str(ipaddress.ip_address(words[0])))
        elif keyword == "STEP":
            scenario.steps.append(Step(int(words[0]), words[1], words[2:]))
        elif keyword == "ENTRY_BEGIN" and in_range:
            scenario.ranges[-1].templates.append(_template(lines))
        elif keyword == "ENTRY_BEGIN":
            scenario.steps[-1].template = _template(lines)
        in_range = keyword == "RANGE_BEGIN" or (in_range and keyword != "RANGE_END")
    return scenario


def _lines(text):
    for line in text.splitlines():
        if content := re.match(r'(?:"[^"]*"|\\.|[^;])*', line)[0].strip():
            yield content


def _template(lines):
    template, section = Template(), None
    while (line := next(lines)) != "ENTRY_END":
        keyword, *words = line.split()
        if keyword == "MATCH":
            template.match.update(words)
        elif keyword == "ADJUST":
            template.adjust.update(words)
        elif keyword == "REPLY":
            template.flags = int(dns.flags.from_text(" ".join(word for word in words if word in FLAGS)))
            template.dnssec_ok = "DO" in words
            template.rcode = sum(dns.rcode.from_text(word) for word in words if word not in (*FLAGS, "DO", "QUERY"))
        elif keyword == "SECTION":
            section = words[0].lower()
        elif section == "question":
            template.question = Question(name_of(keyword), int(dns.rdatatype.from_text(words[-1])))
        elif section:
            template.sections[section].append(record_of(line))
    return template
