"""Replays Deckard scenarios in process, on a virtual clock. They name public addresses, so no socket is opened.

python -m tests.resolver.engine.deckard FOLDER [--verbose] [--strict] [NAME...]
"""

import argparse
import calendar
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import dns.exception
import trio
import trio.testing

from secondaryd import log
from secondaryd.config.load import load_text
from secondaryd.net.client import Client
from secondaryd.net.exchange import Silence
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.service import ResolverService
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import AD, NS, OPTION_EDE, OPTION_NSID, SERVFAIL
from secondaryd.wire.message import Message
from secondaryd.wire.name import ROOT, is_within
from secondaryd.wire.rdata import canonical
from secondaryd.wire.text import name_to_text, rcode_to_text, type_to_text
from tests.resolver.engine import rpl
from tests.resolver.engine.world import LenientExchange

CONFIG = '[resolver]\nforward = { "." = ["127.0.0.2"] }'  # The scenario's settings replace these.
SHORTHANDS = {"all": {"opcode", "qtype", "qname", "flags", "rcode", *rpl.SECTIONS}, "question": {"qtype", "qname"}}
SWITCH = {"on": True, "yes": True, "true": True, "off": False, "no": False, "false": False}
# The last three change nothing: we always check glue, ask loopback only from hints on it, and take any `stub-addr`.
SWITCHES = {"query-minimization", "do-ip4", "do-ip6", "harden-glue", "do-not-query-localhost", "force-ipv6"}
OTHER_SETTINGS = {
    "stub-addr",
    "stub-name",
    "forward-addr",
    "trust-anchor",
    "domain-insecure",
    "features",
    "val-override-date",
    "val-override-timestamp",
}
QUESTION_TESTS = {
    "qtype": lambda wanted, got: wanted.rtype == got.rtype,
    "qname": lambda wanted, got: wanted.name.lower() == got.name.lower(),
    "qcase": lambda wanted, got: wanted.name == got.name,
    "subdomain": lambda wanted, got: is_within(got.name, wanted.name),
}


@dataclass
class Report:
    """`wrongly_secure`: a response had AD where the scenario expects none, or with other data than it expects.

    `unscripted` are the resolver's queries that the scenario has no reply for.
    """

    problems: list[str] = field(default_factory=list)
    wrongly_secure: bool = False
    unscripted: list[str] = field(default_factory=list)
    trace: list[str] = field(default_factory=list)


def settings_of(config):
    def is_on(key):
        return SWITCH[config.get(key, ["on"])[0]]

    if unknown := config.keys() - SWITCHES - OTHER_SETTINGS:
        raise ValueError(f"unknown setting {min(unknown)}")
    if unknown := {value for key in SWITCHES for value in config.get(key, ())} - SWITCH.keys():
        raise ValueError(f"unknown value {min(unknown)}")
    forwarders = tuple(UpstreamServer(rpl.host_of(host)) for host in config.get("forward-addr", ()))
    features = dict(feature.replace(" ", "").partition("=")[::2] for feature in config.get("features", ()))
    if unknown := features.keys() - {"min_ttl", "max_ttl"}:
        raise ValueError(f"unknown feature {min(unknown)}")
    return Settings(
        root_hints=tuple(UpstreamServer(rpl.host_of(host)) for host in config.get("stub-addr", ())),
        forwarders={ROOT: forwarders} if forwarders else {},
        trust_anchors=tuple(map(rpl.record_of, config.get("trust-anchor", ()))),
        negative_trust_anchors=frozenset(map(rpl.name_of, config.get("domain-insecure", ()))),
        minimise=is_on("query-minimization"),
        ipv4=is_on("do-ip4"),
        ipv6=is_on("do-ip6"),
        **{key: int(value) for key, value in features.items()},
    )


def start_of(config):
    start = str(config.get("val-override-date", config.get("val-override-timestamp", [int(time.time())]))[0])
    return calendar.timegm(time.strptime(start, "%Y%m%d%H%M%S")) if len(start) == 14 else int(start)


def differences(template, message):
    """The elements of the template's MATCH in which the message differs."""
    elements = {element for word in template.match for element in SHORTHANDS.get(word, {word})}
    return [element for element in sorted(elements) if not agree(element, template.message, message)]


def agree(element, wanted, got):
    if element in QUESTION_TESTS:
        return not wanted.question or bool(got.question and QUESTION_TESTS[element](wanted.question, got.question))
    if element in rpl.SECTIONS:
        return gist(getattr(wanted, element)) == gist(getattr(got, element))
    if element in ("opcode", "flags", "rcode"):
        return getattr(wanted, element) == getattr(got, element)
    if element == "edns":
        return bool(got.edns) and (wanted.edns.version, wanted.edns.payload) == (got.edns.version, got.edns.payload)
    if element == "nsid":
        return wanted.option(OPTION_NSID) == got.option(OPTION_NSID)
    raise ValueError(f"unknown MATCH element {element}")


def gist(records):
    """Deckard ignores order and TTLs."""
    return sorted((r.owner.lower(), r.rtype, r.rclass, canonical(r.rtype, r.rdata)) for r in records)


def describe(name, rtype, *_):
    return f"{name_to_text(name)} {type_to_text(rtype)}"


def summary(message):
    listed = " | ".join(", ".join(describe(*record) for record in getattr(message, name)) for name in rpl.SECTIONS)
    error = (message.option(OPTION_EDE) or b"")[2:].decode(errors="replace")
    return f"{rcode_to_text(message.rcode)} {message.flags:#06x} [{listed}] {error}".strip()


class ScriptedServers:
    """The engine's transport. A query that the scenario has no reply for gets SERVFAIL."""

    def __init__(self, scenario, report):
        self.scenario, self.report, self.step = scenario, report, 0
        self.unchecked = []  # The queries since the last QUERY step that no CHECK_OUT_QUERY step has passed yet.
        self.one_shots = [step.template for step in scenario.steps if step.kind == "REPLY"]
        self.unused = {template for one in scenario.ranges for template in one.templates if template.mandatory}

    async def ask(self, server, query, *, tcp, timeout):
        await trio.sleep(0.001)
        exchange, template = LenientExchange(query), self.template_for(server.host, query)
        self.unchecked.append(query)
        asked = f"{server.host} {describe(*query.question)}"
        self.report.trace.append(f"{asked}: {summary(template.message) if template else 'unscripted'}")
        self.unused.discard(template)
        if template is None:
            self.report.unscripted.append(asked)
        reply = fill(template, query) if template else query.reply(SERVFAIL).to_wire()
        if (template and "do_not_answer" in template.adjust) or not exchange.accept(reply):
            await trio.sleep(timeout)
            raise Silence("no reply")
        return exchange.reply

    def check_query(self, step):
        """A query that matches must have been sent, and later than the one that the step before matched."""
        if not step.template.match:
            raise ValueError(f"step {step.number} matches nothing")
        for index, query in enumerate(self.unchecked):
            if not differences(step.template, query):
                del self.unchecked[: index + 1]
                return
        sent = ", ".join(describe(*query.question) for query in self.unchecked) or "none"
        self.report.problems.append(f"step {step.number} matches no query; sent were {sent}")

    def template_for(self, host, query):
        for scripted in self.scenario.ranges:
            if scripted.first <= self.step <= scripted.last and (host in scripted.addresses or not scripted.addresses):
                return next((template for template in scripted.templates if not differences(template, query)), None)
        if found := next((template for template in self.one_shots if not differences(template, query)), None):
            self.one_shots.remove(found)
        return found


def fill(template, query):
    if template.raw is not None:
        return query.id.to_bytes(2) + template.raw[2:] if "raw_id" in template.adjust else template.raw
    question = query.question if "copy_query" in template.adjust else template.message.question
    if question and "copy_id" in template.adjust:
        question = question._replace(name=query.question.name)
    given = template.message
    sections = given.answer, given.authority, given.additional
    return Message(query.id, given.flags, question, given.opcode, given.rcode, *sections, given.edns).to_wire()


async def respond(dispatcher, template):
    """As over TCP, so that no response is truncated."""
    packet = template.message.to_wire() if template.raw is None else template.raw
    handled = dispatcher.handle(packet, Client("127.0.0.1", "tcp"))
    response = await handled() if callable(handled) else handled
    return response and Message.from_wire(response)


def check(step, response, report):
    wanted = step.template.message
    if not step.template.match:
        raise ValueError(f"step {step.number} matches nothing")
    if response is None:
        report.problems.append(f"step {step.number} has no response")
        return
    wrong = differences(step.template, response)
    if response.flags & AD and (not wanted.flags & AD or wanted.rcode != response.rcode or "answer" in wrong):
        report.wrongly_secure = True
    if wrong:
        report.problems.append(
            f"step {step.number} differs in {', '.join(wrong)}: wanted {summary(wanted)}, got {summary(response)}"
        )


def is_priming(query):
    return query.question is not None and query.question[:2] == (ROOT, NS)


async def play(scenario, report):
    servers, epoch = ScriptedServers(scenario, report), start_of(scenario.config) - trio.current_time()
    config = resolver_config(load_text(CONFIG, Path("config.toml")))._replace(settings=settings_of(scenario.config))
    service, response = ResolverService(config, servers, wall=lambda: epoch + trio.current_time()), None
    must_prime = any(step.kind == "CHECK_OUT_QUERY" and is_priming(step.template.message) for step in scenario.steps)
    for step in scenario.steps:
        servers.step = step.number
        if step.kind == "QUERY":
            servers.unchecked.clear()
            if must_prime:
                must_prime = False
                await service.engine.prime()
            response = await respond(service.dispatcher, step.template)
            report.trace.append(f"step {step.number}: {response and summary(response)}")
        elif step.kind == "TIME_PASSES":
            await trio.sleep(float(step.arguments[1]))
        elif step.kind == "CHECK_ANSWER":
            check(step, response, report)
        elif step.kind == "CHECK_OUT_QUERY":
            servers.check_query(step)
    report.problems += [f"never asked for {describe(*one.message.question)}" for one in servers.unused]
    if not any(step.kind.startswith("CHECK_") for step in scenario.steps):
        raise ValueError("no step checks an answer")


def replay(text):
    """A scenario that asks for something the runner does not know fails, and so does one that shows a bug."""
    report = Report()
    log.recent.clear()
    try:
        trio.run(play, rpl.parse(text), report, clock=trio.testing.MockClock(autojump_threshold=0))
    except (ValueError, LookupError, StopIteration, dns.exception.DNSException) as error:
        report.problems.append(f"cannot be replayed: {error!r}")
    report.problems += [f"internal error: {entry}" for entry in log.recent if entry.event == "internal error"]
    return report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--verbose", action="store_true", help="show the queries of each scenario that fails")
    parser.add_argument("--strict", action="store_true", help="fail on a query that the scenario has no reply for")
    args = parser.parse_intermixed_args()
    paths = [path for path in sorted(args.folder.rglob("*.rpl")) if not args.names or path.stem in args.names]
    failed = 0
    for path in paths:
        report = replay(path.read_text())
        problems = report.problems + [f"unscripted: {asked}" for asked in report.unscripted if args.strict]
        if problems or report.wrongly_secure:
            failed += 1
            print(
                path.stem + " WRONGLY SECURE" * report.wrongly_secure,
                *problems,
                *report.trace * args.verbose,
                sep="\n    ",
            )
    print(f"{len(paths) - failed} passed, {failed} failed")
    return 1 if failed or not paths else 0


if __name__ == "__main__":
    sys.exit(main())
