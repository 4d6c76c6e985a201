import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from secondaryd.api import Key, Record, SecondarydError, open_cache, send_expire
from tests.harness.client import KEY_NAME, KEY_SECRET, to_text, values
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import SecondarydCache
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONE, WWW = "example.com.", "www.example.com"
EXAMPLES = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/api.md").read_text(), re.DOTALL)


def zone_text(serial):
    return apex(ZONE, serial) + f'www A 192.0.2.1\nalias CNAME www\nwww TXT "version {serial}"\n'


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    with (
        Secondaryd(folder / "origin", [Zone(ZONE, write_zone(folder / "zone", zone_text(1)))]) as origin,
        SecondarydCache(folder / "cache", ZONE, origin.address) as cache,
    ):
        origin.serving()
        cache.until(lambda: values(cache.address, WWW, "A"))
        yield origin, cache


@pytest.mark.parametrize("example", EXAMPLES, ids=["cache", "expire"])
def test_the_manuals_examples_print_what_they_say(servers, example):
    origin, cache = (to_text(server.address) for server in servers)
    code = example.replace("127.0.0.1:5300", origin).replace("127.0.0.1:5301", cache).replace('"flush"', repr(KEY_NAME))
    printed = subprocess.check_output([sys.executable, "-c", code], env={**os.environ, "FLUSH_SECRET": KEY_SECRET})
    assert printed.decode().splitlines() == re.findall(r"print\(.*  # (.*)", example)


async def test_an_embedded_cache_keeps_an_answer_until_it_is_expired(servers):
    origin, _ = servers
    async with open_cache(stub={ZONE: (to_text(origin.address),)}) as cache:
        before = await cache.resolve(f"alias.{ZONE}", "txt")
        assert before.records[1] == Record(f"{WWW}.", 3600, "TXT", '"version 1"')
        write_zone(origin.zones[0].file, zone_text(2))
        origin.reload()
        origin.serving(wanted=2)
        assert (await cache.resolve(WWW, "TXT")).records[0].data == '"version 1"'
        cache.expire(ZONE, subtree=True)
        assert (await cache.resolve(WWW, "TXT")).records[0].data == '"version 2"'
        assert await cache.resolve(f"absent.{ZONE}") == ("NXDOMAIN", (), False, None)
        elsewhere = await cache.resolve("example.org")
        assert elsewhere.rcode == "REFUSED" and elsewhere.error


async def test_what_a_cache_does_is_in_the_outcome(servers):
    origin, cache = (to_text(server.address) for server in servers)
    key = Key(KEY_NAME, KEY_SECRET)
    assert (await send_expire(cache, ZONE, subtree=True, key=key, transport="tcp")).result == "confirmed"
    refused = await send_expire(cache, WWW, "A")
    assert (refused.result, refused.detail) == ("failed", "NOTAUTH: not an authorized sender")
    assert (await send_expire(origin, WWW, "A")).result == "unsupported"
    assert (await send_expire(f"{HOST}:{free_port()}", WWW, "A")).result == "failed"
    assert KEY_SECRET not in repr(key)


async def test_bad_arguments_raise_a_plain_error():
    for settings, complaint in ({"stubs": {}}, 'did you mean "stub"'), ({"listen": []}, "no listeners"):
        with pytest.raises(SecondarydError, match=complaint):
            async with open_cache(**settings):
                pass
    for question, complaint in (("a..b", "A"), "a..b"), ((WWW, "AAA"), "unknown record type"), ((WWW, "AXFR"), "not a"):
        with pytest.raises(SecondarydError, match=complaint):
            async with open_cache() as cache:
                await cache.resolve(*question)
    with pytest.raises(SecondarydError, match="base64"):
        await send_expire(f"{HOST}:{free_port()}", WWW, key=Key("k", "not base64!"))
    with pytest.raises(SecondarydError, match="not an IP address"):
        await send_expire("localhost", WWW)
