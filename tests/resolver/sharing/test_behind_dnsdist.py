"""The guide to several resolvers, with its own configurations."""

import itertools
import re
import textwrap
from contextlib import ExitStack
from pathlib import Path

from tests.harness.client import ask, eventually, values
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import Dnsdist
from tests.harness.servers import Configured, Nsd, Zone
from tests.harness.workloads import apex

ZONE, NAMES = "example.com.", [f"n{number}.example.com." for number in range(30)]


class Balancer(Dnsdist):
    def configure(self):
        return ["dnsdist", "--supervised", "--disable-syslog", "-C", self.write("dnsdist.conf", self.extra)]


def block(language, addresses):
    page = (Path(__file__).parents[3] / "docs/resolver.md").read_text()
    section = page.split("\n### Several resolvers behind dnsdist\n")[1]
    text = textwrap.dedent(re.search(rf"```{language}\n(.*?) *```", section, re.DOTALL)[1])
    return re.sub(r'"([\d.]+:\d+)"', lambda found: f'"{HOST}:{addresses[found[1]]}"', text)


def test_answers_are_shared_and_a_flush_reaches_every_resolver(tmp_path):
    (tmp_path / "zone").write_text(apex(ZONE) + "* A 192.0.2.1\n")
    ports, front = [free_port(), free_port()], free_port()

    def counts(name):
        return [daemon.status()["resolver"]["counters"][name] for daemon in daemons]

    with ExitStack() as stack:
        origin = stack.enter_context(Nsd(tmp_path / "origin", [Zone(ZONE, tmp_path / "zone")]))
        origin.serving()
        addresses = {"192.0.2.1:53": origin.port, "192.0.2.53:53": front}
        daemons = []
        for own, other in ports, ports[::-1]:
            addresses |= {"127.0.0.1:5301": own, "127.0.0.1:5302": other}
            daemons.append(stack.enter_context(Configured(tmp_path / str(own), block("toml", addresses), own)))
        for daemon in daemons:
            daemon.until(lambda daemon=daemon: values(daemon.port, "localhost.", "A"))
        lua = 'setSecurityPollSuffix("")\n' + block("lua", addresses)
        balancer = stack.enter_context(Balancer(tmp_path / "dnsdist", ZONE, origin.port, port=front, extra=lua))
        probes = (f"probe{number}.{ZONE}" for number in itertools.count())
        # dnsdist leaves out a resolver that was slow to pass its first check.
        balancer.until(lambda: values(front, next(probes), "A") and all(counts("upstream_queries")))
        before = sum(counts("upstream_queries"))

        assert all(values(front, name, "A") == {"192.0.2.1"} for name in NAMES)
        assert all(values(port, name, "A") for port in ports for name in NAMES)
        assert sum(counts("upstream_queries")) - before == len(NAMES)

        def is_gone(name):
            return not any(ask(port, name, "A").answer for port in ports)  # Without RD, only the cache answers.

        assert daemons[0].cli("flush", NAMES[0], "--to", f"{HOST}:{ports[0]}", "--key", "flush").returncode == 0
        assert daemons[1].cli("flush", NAMES[1]).returncode == 0
        assert eventually(lambda: is_gone(NAMES[0]) and is_gone(NAMES[1])) and not is_gone(NAMES[2])
