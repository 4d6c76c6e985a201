"""The pages of a running daemon."""

import re
import socket
from urllib.request import urlopen

from tests.harness.client import serial
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.harness.workloads import apex, write_zone

ACCESS = {
    "open.test.": 'allow_transfer = ["0.0.0.0/0"]\ncaches = ["dead"]',
    "closed.test.": "",
    "few.test.": 'allow_transfer = ["127.0.0.0/8"]',
    "inner.test.": 'allow_transfer = ["0.0.0.0/0"]\nallow_query = ["127.0.0.0/8"]',
}


def test_changes_trouble_and_queries_reach_the_pages_and_private_records_only_if_asked(tmp_path):
    port, http, dead = (free_port() for _ in range(3))
    text = f'[server]\nlisten = "{HOST}:{port}"\n[caches.dead]\naddress = "{HOST}:{dead}"\n'
    for name, access in ACCESS.items():
        text += f'[zones."{name}"]\nfile = "{write_zone(tmp_path / name, apex(name))}"\n{access}\n'
    text += f'[http]\nlisten = "{HOST}:{http}"\n'

    def get(path):
        with urlopen(f"http://{HOST}:{http}/{path}") as page:
            return page.read().decode()

    with Configured(tmp_path / "ours", text, port) as ours:
        ours.until(lambda: all(serial(port, name) for name in ACCESS))
        for name in ACCESS:
            write_zone(tmp_path / name, apex(name, 2) + 'new TXT "<b>secret</b>"\n')
        assert ours.cli("reload").returncode == 0
        ours.until(lambda: "1 zone</a>: cache dead is not flushed" in get(""))
        front = get("")
        assert f">{socket.gethostname()}</a>" in front
        assert re.search(r"\d UDP", front) and "Needs attention" in front
        assert "open.test" in get("?state=trouble") and "1 to 1 of 1 zone" in get("?state=trouble")
        pages = {name: get(f"zone?name={name}") for name in ACCESS}
        assert [name for name, page in pages.items() if "secret" in page] == ["open.test."]
        assert all("1 added, 0 removed" in page and page.count("zone loaded") == 2 for page in pages.values())
        ours.config.write_text(text + "show_private_records = true\n")
        assert ours.cli("reload").returncode == 0
        assert all("&lt;b&gt;secret&lt;/b&gt;" in get(f"zone?name={name}") for name in ACCESS)
        assert re.search(r"\d UDP", get(""))
        assert "internal error" not in ours.log()
