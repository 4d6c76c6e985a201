"""The manual's settings for other servers work as written, once their addresses and paths are ours."""

import re
import tomllib
from copy import copy
from pathlib import Path

import pytest
import trio

from secondaryd.config.load import load_text
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.plan.flush import Flush
from secondaryd.wire.text import name_from_text
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import ShortSockets, recursor_version

PAGE = (Path(__file__).parents[2] / "docs/caches.md").read_text()
SENDER = "127.0.0.10"
# What each needs besides, to stay on loopback, and its command line.
SERVERS = {
    "Unbound": (
        'server:\n interface: {host}@{port}\n username: ""\n chroot: ""\n pidfile: ""\n use-syslog: no\n',
        "unbound -d -c {folder}/conf",
    ),
    "PowerDNS Recursor": ("", "pdns_recursor --config-dir={folder} --socket-dir={sockets}"),
    "BIND": (
        'options {{ directory "{folder}"; pid-file none; session-keyfile none; dnssec-validation no;\n'
        "listen-on port {port} {{ {host}; }}; listen-on-v6 {{ none; }};\n"
        "forward only; forwarders {{ {host} port 9; }}; }};\n",
        "named -g -n 1 -c {folder}/conf",
    ),
    "Knot Resolver": (
        "net.listen('{host}', {port})\nmodules.unload('priming')\nmodules.unload('detect_time_skew')\n"
        "trust_anchors.remove('.')\ncache.size = 10 * MB\n",
        "kresd -n -c {folder}/conf {folder}",
    ),
    "dnsdist": ('setSecurityPollSuffix("")\nsetLocal("{host}:{port}")\n', "dnsdist --supervised -C {folder}/conf"),
}
RECURSOR_OLD = (
    "local-address={host}:{port}\nhint-file=no\nsecurity-poll-suffix=\ndnssec=off\nforward-zones=.={host}:9\n"
)
RECURSOR_YAML = """  listen: ["{host}:{port}"]
recursor: {{hint_file: "no", security_poll_suffix: "", forward_zones: [{{zone: ., forwarders: ["{host}:9"]}}]}}
dnssec: {{validation: "off"}}
"""


class FromTheManual(ShortSockets):
    def __init__(self, folder, title):
        self.title, self.programs = title, (SERVERS[title][1].split()[0],)
        super().__init__(folder, "example.com", free_port())
        section = PAGE.split(f"\n## {title}\n")[1].split("\n## ")[0]
        section = re.sub(r"/run/(knot-resolver/)?", f"{self.sockets}/", section)
        section = section.replace("192.0.2.10", SENDER).replace("192.0.2.53:5199", f"{HOST}:{self.control}")
        section = section.replace("inet 192.0.2.53", f"inet {HOST} port {self.control}")
        section = section.replace("192.0.2.53", f"{HOST}:{self.port if 'Recursor' in title else self.control}")
        self.blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL)))

    def configure(self):
        places = {"host": HOST, "port": self.port, "folder": self.folder, "sockets": self.sockets}
        rest, command = SERVERS[self.title]
        if "Recursor" not in self.title:
            self.write("conf", rest.format(**places) + self.blocks.get("lua", self.blocks.get("text")))
        elif recursor_version() >= (5, 2):
            self.write("recursor.yml", self.blocks["yaml"] + RECURSOR_YAML.format(**places))
        else:
            self.write("recursor.conf", self.blocks["text"] + RECURSOR_OLD.format(**places))
        return command.format(**places).split()


def confirms(server):
    text = f'[server]\nsource = "{SENDER}"\n{server.blocks["toml"]}'
    (name,) = tomllib.loads(text)["caches"]
    driver = driver_for(load_text(text, server.folder / "config.toml").caches[name], 15)
    batch = FlushBatch(name_from_text("example.com"), [Flush(name_from_text("www.example.com"), 1)])
    return bool(trio.run(driver.send, batch).done)


@pytest.mark.parametrize("title", SERVERS)
def test_a_cache_that_is_set_up_by_the_manual_confirms(tmp_path, title):
    with FromTheManual(tmp_path, title) as server:
        server.listening().until(lambda: confirms(server))


@pytest.mark.parametrize("stopped", [0, 1])
def test_either_of_two_instances_of_knot_resolver_may_stop(tmp_path, stopped):
    with FromTheManual(tmp_path, "Knot Resolver") as first:
        first.until(lambda: confirms(first))
        second = copy(first)
        instances = [first, second.start()]
        try:
            second.until(lambda: len(list(first.sockets.iterdir())) == 2)
            instances.pop(stopped).stop(kill=True)
            instances[0].until(lambda: confirms(first))
            instances[0].stop()
            assert not confirms(first)
        finally:
            second.stop(kill=True)
