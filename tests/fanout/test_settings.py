import pytest

from secondaryd.config.load import ConfigError
from tests.fanout.rig import config_from
from tests.fanout.servers import KEYS
from tests.harness.client import KEY_NAME

ADDRESS, KEY = 'address = "127.0.0.1"', f'key = "{KEY_NAME}"'


def cache_from(folder, *lines, name="it"):
    return config_from(folder, "\n".join([KEYS, f"[caches.{name}]", *lines])).caches[name]


@pytest.mark.parametrize(
    ("setting", "port"),
    [
        ("", 53),
        ('transport = "tls"', 853),
        ('transport = "https"', 443),
        ('protocol = "unbound"', 8953),
        ('protocol = "pdns-recursor"', 53),
        (f'protocol = "rndc"\n{KEY}', 953),
    ],
)
def test_each_protocol_has_its_port(tmp_path, setting, port):
    assert cache_from(tmp_path, ADDRESS, setting).address == ("127.0.0.1", port)


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ([ADDRESS, 'protocol = "rndc"'], 'rndc needs a "key"'),
        ([ADDRESS, 'protocol = "unbound"', KEY], '"key" has no effect'),
        ([ADDRESS, 'view = "inside"'], 'no effect without protocol = "rndc"'),
        ([ADDRESS, 'protocol = "rndc"', KEY, "view = 'a\" b'"], "cannot hold a quote"),
        ([ADDRESS, 'tls_name = "cache"'], 'no effect without transport = "tls"'),
        ([ADDRESS, 'protocol = "unbound"', 'tls_ca = "config.toml"'], 'needs "tls_cert"'),
        (['address = "/run/control"'], "can use a socket"),
        ([ADDRESS, 'protocol = "rdnc"', 'view = "inside"'], "rndc"),
        (['address = "resolver.example"'], 'for the path of a socket, write "./resolver.example"'),
        (['protocol = "unbound"'], '"address" is missing'),
        (['protocol = "command"'], '"command" is missing'),
        (['protocol = "command"', 'command = "flush --all"'], "no shell is used"),
        (['protocol = "command"', 'command = ["flush"]', ADDRESS], '"address" has no effect'),
        ([ADDRESS, 'protocol = "dnsdist"'], 'dnsdist needs a "key"'),
        ([ADDRESS, 'protocol = "dnsdist"', 'key = "short"', "[keys.short]", 'secret = "AAAA"'], "has 32 bytes"),
        ([ADDRESS, 'after = ["ti"]'], 'unknown cache "ti"'),
        ([ADDRESS, 'after = ["it"]'], "leads back to this cache"),
    ],
)
def test_a_mistake_is_reported_once(tmp_path, lines, complaint):
    with pytest.raises(ConfigError, match=complaint) as caught:
        cache_from(tmp_path, *lines)
    assert len(str(caught.value).splitlines()) == 1


def test_a_name_too_long_for_the_store_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="at most 200 bytes"):
        cache_from(tmp_path, ADDRESS, name="x" * 201)


@pytest.mark.parametrize("path", ["unbound.ctl", "./control"])
def test_a_socket_may_be_a_relative_path(tmp_path, path):
    assert cache_from(tmp_path, 'protocol = "unbound"', f'address = "{path}"').address == tmp_path / path


def test_a_circle_of_caches_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="leads back"):
        cache_from(tmp_path, ADDRESS, 'after = "b"', "[caches.b]", ADDRESS, 'after = "it"')
