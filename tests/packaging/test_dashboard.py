"""Every query of the Grafana dashboard, put to a real Prometheus that scrapes two real daemons."""

import json
import re
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

from secondaryd.wire.constants import RD
from tests.harness.client import ask, eventually, serial
from tests.harness.ports import HOST, free_port
from tests.harness.process import Process
from tests.harness.servers import Configured

DASHBOARD = json.loads((Path(__file__).parents[2] / "packaging/dashboard.json").read_text())
ZONE = "example.com."
PRIMARY = """
server.listen = ["{host}:{first}"]
http.listen = ["{host}:{first_http}"]
[zones."example.com"]
file = "zone"
allow_transfer = ["{host}"]
notify = ["{host}:{second}"]
"""
SECONDARY = """
server.listen = ["{host}:{second}"]
http.listen = ["{host}:{second_http}"]
[resolver]
listen = ["{host}:{resolver}"]
stub = {{ "example.com" = ["{host}:{second}"] }}
[caches.office]
protocol = "command"
command = ["true"]
[zones."example.com"]
primaries = ["{host}:{first}"]
caches = ["office"]
"""


class Prometheus(Process):
    programs = ("prometheus",)

    def __init__(self, folder, targets):
        super().__init__(folder, None)
        self._job = {"job_name": "secondaryd", "scrape_interval": "500ms", "static_configs": [{"targets": targets}]}

    def configure(self):
        config = self.write("prometheus.yml", json.dumps({"scrape_configs": [self._job]}))
        data = f"--storage.tsdb.path={self.folder / 'data'}"
        return ["prometheus", f"--config.file={config}", data, f"--web.listen-address={HOST}:{self.port}"]

    def series(self, query):
        with urlopen(f"http://{HOST}:{self.port}/api/v1/query?{urlencode({'query': query})}") as response:
            return json.load(response)["data"]["result"]


def queries():
    """Each with the labels that Grafana takes from its results."""
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            yield target["expr"], re.findall(r"{{(\w+)}}", target["legendFormat"])
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            yield query, [label]


def test_every_query_gives_data(tmp_path):
    ports = {name: free_port() for name in ("first", "first_http", "second", "second_http", "resolver")}
    targets = [f"{HOST}:{ports['first_http']}", f"{HOST}:{ports['second_http']}"]
    variables = {"$job": "secondaryd", "$server": targets[1], "$__rate_interval": "1m"}
    primary = Configured(tmp_path / "primary", PRIMARY.format(host=HOST, **ports), ports["first"])
    primary.write("zone", "@ 60 SOA ns admin 1 3600 1 86400 60\n@ 60 NS ns.example.\n")
    secondary = Configured(tmp_path / "secondary", SECONDARY.format(host=HOST, **ports), ports["second"])

    def gives_data(query, labels):
        found = prometheus.series(re.sub(r"\$\w+", lambda name: variables[name[0]], query))
        return found and all(set(labels) <= set(one["metric"]) and one["value"][1] != "NaN" for one in found)

    with Prometheus(tmp_path / "prometheus", targets) as prometheus, primary, secondary:
        secondary.until(lambda: serial(secondary.address, ZONE) and "info ready" in secondary.log())
        for _ in range(2):
            ask(ports["resolver"], ZONE, "NS", flags=RD)
        prometheus.until(lambda: "ready to receive" in prometheus.log())
        every = list(queries())
        assert len(every) > 30
        eventually(lambda: all(gives_data(*one) for one in every))
        assert [query for query, labels in every if not gives_data(query, labels)] == []
        assert len(prometheus.series("secondaryd_build_info")) == 2
