import json
import socket

import pytest

from secondaryd.control import server
from secondaryd.control.commands import FlushName
from secondaryd.control.paths import command_paths
from tests.control.fakes import FakeControls, FakeHandlers, in_background, status
from tests.fanout.servers import KEYS, gist, primary, update
from tests.fanout.zones import ZONE, text_of
from tests.harness.client import KEY_NAME, KEY_SECRET, to_text
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import BindCache


@pytest.fixture
def files(tmp_path):
    (tmp_path / "old").write_text("$TTL 3600\n" + text_of("www TXT old; alias CNAME www; *.w TXT old; same TXT x"))
    (tmp_path / "new").write_text("$TTL 3600\n" + text_of("www TXT new; alias CNAME www; *.w TXT new; same TXT x", 2))
    (tmp_path / "rndc.key").write_text(f'key "{KEY_NAME}" {{ algorithm hmac-sha256; secret "{KEY_SECRET}"; }};')


@pytest.mark.parametrize(
    ("protocol", "messages"),
    [
        ("expire", ["EXPIRE w.Z TXT and everything at or below it", "EXPIRE www.Z TXT", "EXPIRE Z SOA"]),
        ("unbound", ["flush_zone w.Z", "flush_type www.Z TYPE16", "flush_type Z TYPE6"]),
        ("pdns-recursor", ["NOTIFY w.Z", "NOTIFY www.Z", "NOTIFY alias.Z"]),
        ("rndc", ["flushtree w.Z", "flushname www.Z"]),
    ],
)
def test_a_change_between_two_files_can_be_previewed(cli, files, protocol, messages):
    code, out, _ = cli("flush", ZONE, "--between", "old", "new", "--protocol", protocol)
    assert (code, out.splitlines()) == (0, [f"{protocol}:", *(f"  {each.replace('Z', ZONE)}" for each in messages)])


def test_equal_files_send_nothing(cli, files):
    assert cli("flush", ZONE, "--between", "old", "old").out == "expire:\n  nothing to send\n"


def test_a_dry_run_needs_no_cache(cli):
    code, out, _ = cli("flush", "WWW.fan.test", "--to", f"{HOST}:{free_port()}", "--dry-run", "--json")
    assert (code, json.loads(out)[0]["messages"]) == (0, [f"EXPIRE www.{ZONE} A and every other type"])


def test_the_preview_of_a_lowered_serial_shows_the_message_that_goes_first(cli, files):
    assert cli("flush", ZONE, "--between", "new", "old").out.splitlines()[1] == f"  EXPIRE {ZONE} SOA without a serial"


@pytest.mark.parametrize(("config", "opcode"), [("[server]\nexpire_opcode = 9", 9), ("not TOML", 15)])
def test_an_address_gets_the_configured_opcode_if_there_is_one_to_read(cli, tmp_path, config, opcode):
    (tmp_path / "config.toml").write_text(config)
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind((HOST, free_port()))
        assert cli("flush", ZONE, "--to", to_text(silent.getsockname())).code == 1
        assert silent.recv(512, socket.MSG_DONTWAIT)[2] >> 3 == opcode


def test_a_key_that_would_be_ignored_is_a_mistake(cli, tmp_path):
    (tmp_path / "config.toml").write_text(f'{KEYS}[caches.office]\naddress = "{HOST}"')
    code, _, err = cli("flush", ZONE, "--to", "office", "--key", KEY_NAME, "--dry-run")
    assert (code != 0, "are for addresses" in err) == (True, True)


def test_straight_to_a_cache_with_a_key_file_or_from_the_configuration(cli, files, tmp_path):
    with primary(tmp_path / "knot", "") as knot, BindCache(tmp_path / "bind", ZONE, knot.port) as bind:
        (tmp_path / "config.toml").write_text(f"{KEYS}[caches.office]\n{bind.as_cache()}")
        direct = "--to", f"{HOST}:{bind.control}", "--protocol", "rndc"
        update(knot.serving(), "www TXT 0")
        bind.until(lambda: gist(bind, "www TXT") == (0, {'"0"'}))
        for value, way in enumerate(
            [(*direct, "--key-file", "rndc.key"), (*direct, "--key", KEY_NAME), ("--to", "office")], 1
        ):
            update(knot, f"=www TXT {value}")
            code, out, _ = cli("flush", f"www.{ZONE}", "TXT", *way)
            assert (code, out.split()[1], gist(bind, "www TXT")) == (0, "confirmed", (0, {f'"{value}"'}))
        dead = f"{HOST}:{free_port()}"
        code, out, _ = cli("flush", ZONE, "--to", "office", "--to", to_text(bind.address), "--to", dead)
    assert (code, [line.split()[1] for line in out.splitlines()]) == (1, ["confirmed", "unsupported", "failed"])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--key k", "need --to"),
        ("A --between old new", "only the zone's name"),
        ("--between old absent", "absent"),
        ("--between old rndc.key", "rndc.key"),
        ("--to nowhere", "no cache has that name"),
        ("--to 127.0.0.1 --dry-run --cache office", "name the cache with --to"),
        ("--to 127.0.0.1 --dry-run --protocol rndc", "needs --key"),
        ("--to 127.0.0.1 --dry-run --key-file old", "does not name its key"),
        ("--to 127.0.0.1 --dry-run --key-file absent", "no such file"),
    ],
)
def test_a_mistake_gets_a_clear_line(cli, files, arguments, complaint):
    code, out, err = cli("flush", ZONE, *arguments.split())
    assert (code != 0, out) == (True, "")
    assert complaint in err


def test_between_looks_for_included_files_where_the_zone_does(cli, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "config.toml").write_text('[zones.example]\nfile = "new"\ninclude_dir = "parts"\n')
    for serial, name in enumerate(("old", "new")):
        (tmp_path / name).write_text(f"$TTL 60\n@ SOA ns h {serial} 2 3 4 5\n$INCLUDE {name}.part\n")
        (tmp_path / f"parts/{name}.part").write_text(f"www A 192.0.2.{serial}\n")
        (tmp_path / f"{name}.part").write_text("decoy A 192.0.2.9\n")
    result = cli("flush", "example", "--between", "old", "new")
    assert (result.code, "www.example" in result.out) == (0, True)


@pytest.mark.parametrize("name", ["flush", "expire"])
@pytest.mark.parametrize("is_old_daemon", [False, True])
def test_both_names_work_with_a_daemon_of_this_release_or_an_earlier_one(cli, tmp_path, name, is_old_daemon):
    handlers = FakeHandlers(FakeControls(status()))
    if is_old_daemon:
        del handlers.by_command[FlushName]
    with server.listen(tmp_path) as sock, in_background(server.serve, sock, handlers):
        code, out, _ = cli(name, "www.example", "--state-dir", tmp_path)
    assert (code, out.split()[:2]) == (0, ["office", "confirmed"])


def test_only_the_present_name_is_listed_and_the_api_has_both(cli):
    commands, _, former = cli("--help").out.partition("Commands:\n")[2].partition("\n\n")
    assert "expire  Now called flush" in former
    listed = [line.split()[0] for line in commands.splitlines()]
    assert ("flush" in listed, "expire" in listed) == (True, False)
    assert {"flush", "expire"} <= {path.name for path in command_paths()}
