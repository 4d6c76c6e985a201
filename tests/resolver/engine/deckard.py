"""Replays Deckard scenarios in process, on a virtual clock. They name public addresses, so no socket is opened.

python -m tests.resolver.engine.deckard FOLDER [--verbose] [NAME...]
"""

import argparse
import calendar
import ipaddress
import sys
import time
from pathlib import Path
from typing import NamedTuple

import trio
import trio.testing

from secondaryd.net.exchange import Exchange, Silence
from secondaryd.resolver.engine import Engine
from secondaryd.resolver.settings import Server, Settings
from secondaryd.wire.constants import AD, CD, QR, RA, RD, SERVFAIL
from secondaryd.wire.message import Edns, Message
from secondaryd.wire.name import is_within
from secondaryd.wire.rdata import canonical
from secondaryd.wire.text import name_to_text, rcode_to_text, type_to_text
from tests.resolver.engine import rpl

SHORTHANDS = {"all": {"qtype", "qname", "flags", "rcode", *rpl.SECTIONS}, "question": {"qtype", "qname"}}


class Report(NamedTuple):
    """`wrongly_secure`: a response had AD where the scenario expects none, or with other data than it expects."""

    problems: list[str]
    wrongly_secure: bool
    trace: list[str]


def settings_of(config):
    def is_on(key):
        return config.get(key, ["on"])[0] in ("on", "yes", "true")

    features = dict(feature.replace(" ", "").split("=") for feature in config.get("features", ()))
    return Settings(
        root_hints=tuple(Server(str(ipaddress.ip_address(host))) for host in config["stub-addr"]),
        trust_anchors=tuple(map(rpl.record_of, config.get("trust-anchor", ()))),
        negative_trust_anchors=frozenset(map(rpl.name_of, config.get("domain-insecure", ()))),
        minimise=is_on("query-minimization"),
        ipv4=is_on("do-ip4"),
        ipv6=is_on("do-ip6"),
        **{key: int(value) for key, value in features.items()},
    )


def start_of(config):
    for date in config.get("val-override-date", ()):
        return calendar.timegm(time.strptime(date, "%Y%m%d%H%M%S"))
    return int(config.get("val-override-timestamp", [time.time()])[0])


def differences(template, message):
    """The elements of the template's MATCH in which the message differs."""
    wanted, got = template.question, message.question
    same = {
        "opcode": True,
        "qtype": not wanted or wanted.rtype == got.rtype,
        "qname": not wanted or wanted.name.lower() == got.name.lower(),
        "subdomain": not wanted or is_within(got.name, wanted.name),
        "flags": template.flags == message.flags,
        "rcode": template.rcode == message.rcode,
    }
    elements = sorted({element for word in template.match for element in SHORTHANDS.get(word, {word})})
    return [
        element
        for element in elements
        if not (
            same[element] if element in same else gist(template.sections[element]) == gist(getattr(message, element))
        )
    ]


def gist(records):
    return sorted((r.owner.lower(), r.rtype, canonical(r.rtype, r.rdata)) for r in records)


def summary(rcode, flags, *sections):
    listed = (", ".join(f"{name_to_text(r.owner)} {type_to_text(r.rtype)}" for r in section) for section in sections)
    return f"{rcode_to_text(rcode)} {flags:#06x} [{' | '.join(listed)}]"


class ScriptedServers:
    """The engine's transport. A query that the scenario has no reply for gets SERVFAIL."""

    def __init__(self, scenario):
        self.scenario, self.step, self.trace = scenario, 0, []
        self.one_shots = [step.template for step in scenario.steps if step.kind == "REPLY"]

    async def ask(self, server, query, *, tcp, timeout):
        await trio.sleep(0.001)
        exchange, template = Exchange(query), self.template_for(server.host, query)
        reply = self.fill(template, query) if template else query.reply(SERVFAIL)
        said = (
            summary(reply.rcode, reply.flags, reply.answer, reply.authority, reply.additional)
            if template
            else "unscripted"
        )
        self.trace.append(
            f"{server.host} {name_to_text(query.question.name)} {type_to_text(query.question.rtype)}: {said}"
        )
        if (template and "do_not_answer" in template.adjust) or not exchange.accept(reply.to_wire()):
            await trio.sleep(timeout)
            raise Silence("no reply")
        return exchange.reply

    def template_for(self, host, query):
        for scripted in self.scenario.ranges:
            if scripted.first <= self.step <= scripted.last and (host in scripted.addresses or not scripted.addresses):
                return next((template for template in scripted.templates if not differences(template, query)), None)
        if found := next((template for template in self.one_shots if not differences(template, query)), None):
            self.one_shots.remove(found)
        return found

    def fill(self, template, query):
        question = query.question if "copy_query" in template.adjust else template.question
        if question and "copy_id" in template.adjust:
            question = question._replace(name=query.question.name)
        return Message(query.id, template.flags, question, 0, template.rcode, **template.sections, edns=Edns())


async def respond(engine, query):
    name, rtype, _ = query.question
    result = await engine.resolve(name, rtype, bool(query.flags & CD))
    authentic = AD if result.secure and (query.dnssec_ok or query.flags & AD) else 0
    flags = QR | RA | query.flags & (RD | CD) | authentic
    return Message(0, flags, query.question, 0, result.rcode, *result.sections(rtype, query.dnssec_ok)), result.error


async def play(scenario):
    servers, epoch = ScriptedServers(scenario), start_of(scenario.config) - trio.current_time()
    engine = Engine(settings_of(scenario.config), servers, wall=lambda: epoch + trio.current_time())
    problems, wrongly_secure = [], False
    for step in scenario.steps:
        servers.step, template = step.number, step.template
        if step.kind == "QUERY":
            servers.trace.append(
                f"step {step.number}: {name_to_text(template.question.name)} {type_to_text(template.question.rtype)}"
            )
            response, error = await respond(engine, template)
        elif step.kind == "TIME_PASSES":
            await trio.sleep(float(step.arguments[1]))
        elif step.kind == "CHECK_ANSWER" and (wrong := differences(template, response)):
            wrongly_secure |= bool(response.flags & AD) and bool({"flags", "rcode", "answer"} & set(wrong))
            wanted = summary(template.rcode, template.flags, *template.sections.values())
            got = summary(response.rcode, response.flags, response.answer, response.authority, response.additional)
            problems.append(
                f"step {step.number} differs in {', '.join(wrong)}: wanted {wanted}, got {got} {error or ''}"
            )
    return Report(problems, wrongly_secure, servers.trace)


def replay(text):
    return trio.run(play, rpl.parse(text), clock=trio.testing.MockClock(autojump_threshold=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--verbose", action="store_true", help="show the queries of each scenario that fails")
    args = parser.parse_intermixed_args()
    paths = [path for path in sorted(args.folder.rglob("*.rpl")) if not args.names or path.stem in args.names]
    reports = {path.stem: replay(path.read_text()) for path in paths}
    failed = {name: report for name, report in reports.items() if report.problems}
    for name, report in failed.items():
        print(
            name + " WRONGLY SECURE" * report.wrongly_secure,
            *report.problems,
            *report.trace * args.verbose,
            sep="\n    ",
        )
    print(f"{len(reports) - len(failed)} passed, {len(failed)} failed")
    return 1 if failed or not reports else 0


if __name__ == "__main__":
    sys.exit(main())
