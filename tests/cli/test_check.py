"""The commands that work on files: check, import and keygen."""

import os
import pwd
import socket
import sys
import time
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import trio

from secondaryd.config.load import load
from secondaryd.store.clock import Clock
from tests.config.test_load import KEY, SECRET
from tests.harness.needs import needs_quic
from tests.migrate.test_importers import FILES, accepted_by
from tests.net.certificates import Authority
from tests.store import stores

APEX = "$TTL 1h\n@ SOA ns hostmaster 1 1h 10m 2w 5m\n  NS ns\nns A 192.0.2.1\n"


def write(zone, settings=""):
    Path("a.zone").write_text(zone)
    Path("config.toml").write_text(f'[zones.example]\nfile = "a.zone"\n{settings}')


def test_a_good_configuration(cli):
    write(APEX)
    assert cli("check") == (0, "config.toml: ok, 1 zone\n", "")
    assert cli("check", "--zone", "example", "a.zone") == (0, "a.zone: ok, 3 records\n", "")


@pytest.mark.parametrize(
    "setting", ['server.listen_quic = "127.0.0.1"', 'remotes.a = { address = "::1", quic = true }']
)
@pytest.mark.parametrize("found", [None, SimpleNamespace(__version__="3.0.0")])
def test_quic_without_its_library_names_the_extra(cli, monkeypatch, setting, found):
    monkeypatch.setitem(sys.modules, "qh3", found)
    cert, key = Authority(Path.cwd()).issue("ns.test")
    Path("config.toml").write_text(f'{setting}\nserver.tls_cert = "{cert}"\nserver.tls_key = "{key}"')
    result = cli("check")
    assert result.code == 1
    assert result.err.count('install secondaryd with its extra "quic"') == 1


def test_quic_can_share_a_port_with_tls_but_not_with_udp(cli):
    needs_quic()
    cert, key = Authority(Path.cwd()).issue("ns.test")
    server = f'[server]\ntls_cert = "{cert}"\ntls_key = "{key}"\nlisten_quic = "127.0.0.1"\n'
    Path("config.toml").write_text(server + 'listen_tls = "127.0.0.1"\nlisten = "127.0.0.1:5300"')
    assert cli("check").code == 0
    Path("config.toml").write_text(server + 'listen = "127.0.0.1:853"')
    assert "127.0.0.1:853 clashes with 127.0.0.1:853 in server.listen" in cli("check").err


def test_a_seed_file_that_is_too_old_to_serve_is_an_error(cli):
    Path("a.zone").write_text(APEX)
    Path("config.toml").write_text('[zones.example]\nprimaries = ["192.0.2.1"]\nseed_file = "a.zone"\n')
    assert cli("check").code == 0
    os.utime("a.zone", (0, 0))
    result = cli("check")
    assert (result.code, "a.zone: it was written over 1,209,600s ago" in result.err) == (1, True)


def test_a_caches_socket_that_is_not_there_is_a_warning(cli):
    write(APEX, 'caches = ["c"]\n[caches.c]\nprotocol = "unbound"\naddress = "unbound.ctl"\n')
    result = cli("check")
    assert (result.code, "warning: caches.c.address: there is no socket" in result.err) == (0, True)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("unbound.ctl")
        assert cli("check", "--strict").code == 0
    Path("unbound.ctl").unlink()
    Path("unbound.ctl").touch()
    assert "unbound.ctl is not a socket" in cli("check").err


def test_a_cache_that_only_a_template_lists_is_in_use(cli):
    write(APEX, cache := '[caches.c]\naddress = "192.0.2.53"\nprotocol = "pdns-recursor"\n')
    assert "no zone has it" in cli("check").err
    write(APEX, cache + '[templates.t]\ncaches = ["c"]\n')
    assert cli("check", "--strict").code == 0


def test_every_bad_line_of_a_zone_file_is_listed(cli):
    write(APEX + "a A 192.0.2\nb A 192.0.2.2\nc MX mail\n")
    code, out, err = cli("check")
    assert (code, out) == (1, "")
    assert [line.partition("a.zone:")[2][:2] for line in err.splitlines()] == ["5:", "7:"]


def test_warnings_fail_only_when_strict(cli):
    write(APEX + "@ NSEC ns NS SOA NSEC\n", 'notify = ["192.0.2.9"]')
    code, out, err = cli("check")
    assert code == 0 and "2 warnings" in out
    assert "a.zone:5: warning: example. NSEC has TTL 3600, but RFC 9077 wants 300" in err and "allow_transfer" in err
    assert cli("check", "--strict").code == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('verify_zonemd = "required"', "there is no ZONEMD record"),
        ("verify_dnssec = true", "no DNSKEY"),
        ('catalog = true\nprimaries = "::1"', "no version record"),
        ('expire_signing_key = "a.zone"', "cannot use the signing key"),
        ('[server]\ntls_cert = "a.zone"\ntls_key = "a.zone"', "no certificate"),
        ('[server]\nuser = "no-such-user"', "there is no user"),
        ('[server]\nstate_dir = "a.zone"', "not a folder"),
        ('[resolver]\nroot_hints = "config.toml"', "config.toml"),
        ('[zones.other]\nfile = "gone.zone"', "config.toml:4: zones.other.file: there is no file"),
    ],
)
def test_it_tries_what_the_daemon_would(cli, settings, words):
    write(APEX, settings)
    code, _, err = cli("check")
    assert code == 1 and words in err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('allow_transfer = "key:shared"', 'zones."example.".allow_transfer has this key too'),
        ('allow_notify = "192.0.2.1 key:Shared."', "allow_notify has this key too"),
        ('[templates.t]\nallow_transfer = "key:shared"', "templates.t.allow_transfer has this key too"),
        (f'[keys.copy]\nsecret = "{SECRET}"', "keys.copy has the same secret"),
    ],
)
def test_any_other_use_of_the_sharing_key_is_pointed_out(cli, settings, words):
    sharing = f'\n[keys.shared]\nsecret = "{SECRET}"\n[resolver.sharing]\npeers = "192.0.2.1"\nkey = "shared"'
    write(APEX, sharing)
    assert "sharing" not in cli("check").err
    write(APEX, settings + sharing)
    code, _, err = cli("check")
    assert code == 0 and words in err and SECRET not in err


def test_a_secret_that_all_can_read_is_pointed_out(cli, monkeypatch):
    monkeypatch.setattr(Path, "parents", ())  # The test's own folder is closed to others.
    write(APEX, KEY)
    Path("config.toml").chmod(0o644)
    assert "every user can read it" in cli("check").err
    Path("config.toml").chmod(0o640)
    assert cli("check").err == ""


@pytest.mark.parametrize("has_run", [True, False])
def test_a_secret_that_the_services_user_cannot_read_is_pointed_out(cli, monkeypatch, has_run):
    service = pwd.struct_passwd(("service", "x", os.geteuid() + 1, os.getegid(), "", "/", ""))
    monkeypatch.setattr("grp.getgrgid", lambda gid: SimpleNamespace(gr_name="service"))
    monkeypatch.setattr(pwd, "getpwuid" if has_run else "getpwnam", lambda _: service)
    write(APEX, '[keys.k]\nsecret_file = "k.key"')
    Path("k.key").write_text(SECRET)
    Path("k.key").chmod(0o600)
    Path().chmod(0o700)
    assert cli("check").err == ""
    if has_run:
        Path("state").mkdir()
    else:
        Path().chmod(0o2750)
    code, _, err = cli("check")
    assert code == 0 and "k.key: warning: the daemon's user, service, cannot read it" in err
    Path("k.key").chmod(0o640)
    assert cli("check").err == ""


def test_a_stored_secondary_zone_that_breaks_rfc_9077(cli, tmp_path):
    async def fill():
        store = stores.open_store(tmp_path)
        await stores.load(store, b"\7example\0", stores.records_of("example.", APEX + "@ NSEC ns NS SOA NSEC\n"))
        store.database.close()

    trio.run(fill)
    Path("config.toml").write_text(
        '[server]\nstate_dir = "."\n[zones.example]\nprimaries = "::1"\n[zones.b]\nprimaries = "::1"'
    )
    code, _, err = cli("check")
    assert code == 0 and err.startswith("zone example., as stored: warning: example. NSEC has TTL 3600")


@pytest.mark.parametrize("server", FILES)
def test_what_is_imported_passes_check(cli, server):
    code, out, err = cli("import", FILES[server], "-o", "config.toml")
    assert (code, out) == (0, "") and "left out" in err and "1 primary zone, 1 key" in err and SECRET not in err
    assert Path("config.toml").stat().st_mode & 0o777 == 0o600
    assert cli("import", FILES[server]).out == Path("config.toml").read_text()
    assert cli("check").code == 0
    assert "exists already" in cli("import", FILES[server], "-o", "config.toml").err


def test_keygen_gives_every_server_the_same_new_secret(cli):
    out = cli("keygen").out
    secret = tomllib.loads(out.split("\n\n")[0])["keys"]["transfer"]["secret"]
    assert out.count(secret) == 4 and secret not in cli("keygen").out


@pytest.mark.parametrize("server", FILES)
def test_the_other_end_takes_the_key(cli, server, tmp_path):
    Path("their.conf").write_text(cli("keygen", "ns1.Example.", "--for", server).out)
    assert accepted_by(server, tmp_path / "their.conf")


def test_the_key_for_bind_is_also_a_secret_file(cli):
    Path("k.key").write_text(cli("keygen", "k", "-a", "hmac-sha512", "--for", "bind").out)
    Path("config.toml").write_text('[keys.k]\nsecret_file = "k.key"')
    key = load(Path("config.toml")).keys["k"]
    assert (key.algorithm, len(key.secret)) == ("hmac-sha512", 64)


def test_keygen_refuses_a_name_that_would_need_escapes(cli):
    assert cli("keygen", 'a";b').code == 2


@pytest.mark.parametrize(("holder", "is_named"), [("127.0.0.53", True), ("127.0.0.1", False)])
def test_import_and_check_warn_of_a_wildcard_beside_systemd_resolved(cli, tmp_path, holder, is_named):
    digits = int.from_bytes(socket.inet_aton(holder), sys.byteorder)
    (tmp_path / "udp").write_text(f"heading\n0: {digits:08X}:0035 00000000:0000 07\n")
    (tmp_path / "named.conf").write_text("zone a { type secondary; primaries { 192.0.2.1; }; };")
    results = cli("import", "named.conf", "-o", "config.toml"), cli("check")
    warning = "0.0.0.0:53 cannot be listened on while systemd-resolved has 127.0.0.53:53"
    assert [(result.code, warning in result.err) for result in results] == [(0, is_named)] * 2


def test_a_file_needs_no_newer_serial_than_a_copy_that_expired_while_the_daemon_was_down(cli, tmp_path):
    async def store_copy(time_left, down_for):
        store = stores.open_store(tmp_path)
        records = stores.records_of("example.", APEX.replace("hostmaster 1", "hostmaster 9"))
        await stores.load(store, b"\7example\0", records, store.now() + time_left)
        with store.database.writing() as txn:
            txn.meta.put(b"clock", Clock().reading()._replace(now=store.now(), wall=time.time() - down_for).to_bytes())
        store.database.close()

    write(APEX, '[server]\nstate_dir = "."')
    trio.run(store_copy, 10_000, 0)
    assert "serial 1 is older than 9" in cli("check").err
    trio.run(store_copy, 10_000, 20_000)
    assert cli("check").code == 0
