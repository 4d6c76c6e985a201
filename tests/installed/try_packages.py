"""Each Debian package, on that release of Debian, under its systemd."""

import pytest

from secondaryd import __version__
from tests.harness.client import eventually, serial, to_text
from tests.installed.conftest import KEY_FILE, KEY_NAME, ZONE, losing_no_query
from tests.installed.containers import running
from tests.installed.files import LATER, built, later_package, must, tool

MAIN, OTHER = ("127.0.0.1", 53), ("127.0.0.2", 53)
FOLLOWING = """
[keys.{key}]
secret_file = "transfer.key"
[remotes.hidden]
address = "{primary}"
key = "{key}"
[remotes.spare]
address = "127.0.0.3"
quic = true  # The daemon refuses this unless it has qh3.
[zones."{zone}"]
primaries = ["hidden"]
"""
SECOND = '[server]\nlisten = ["127.0.0.2"]\nstate_dir = "/var/lib/secondaryd-other"\n'

pytestmark = pytest.mark.xdist_group("containers")  # They share addresses, so they take turns.


@pytest.fixture(params=["deb12", "deb13"])
def package(request):
    return built(f"secondaryd_{{version}}+{request.param}_amd64.deb")


@pytest.fixture
def root(package, tmp_path):
    (root := tmp_path / "root").mkdir()
    must("tar", "-xf", tool("debian" + package.name.partition("+deb")[2][:2]), "-C", root, "--exclude=./dev/*")
    must("cp", package, root / "root/first.deb")
    must("cp", later_package(package, tmp_path), root / "root/later.deb")
    return root


@pytest.fixture
def debian(root):
    """Without SYS_ADMIN, systemd would leave out the unit's hardening."""
    options = "--network=host", "--systemd=always", "--cap-add=SYS_ADMIN", "--env=DEBIAN_FRONTEND=noninteractive"
    with running(*options, "--rootfs", root, "/lib/systemd/systemd") as container:
        assert eventually(lambda: container.succeeds("systemctl", "is-active", "basic.target"), 120), container.log()
        yield container


def status_once_well(debian, name):
    """The zone's timers are short, so on a busy machine it may be retrying for a moment."""
    status = f"secondaryd status --config /etc/secondaryd/{name}.toml"
    return debian.run("timeout", "120", "sh", "-c", f"until {status}; do sleep 1; done")


def test_lintian_finds_nothing_but_the_stated_exceptions(package):
    assert must("lintian", "--fail-on=error,warning", "--tag-display-limit=0", package) == ""


def test_it_follows_a_primary_and_is_upgraded_and_removed(debian, root, primary):
    assert not debian.succeeds("sh", "-c", "command -v cc || command -v gcc")
    debian.run("apt-get", "install", "--yes", "/root/first.deb")
    assert debian.run("secondaryd", "--version") == f"secondaryd {__version__} (compiled)\n"
    assert ": ok" in debian.run("secondaryd", "check")
    assert debian.run("stat", "--format=%a %U:%G", "/etc/secondaryd") == "2750 root:secondaryd\n"
    debian.run("ls", "/usr/share/secondaryd/secondaryd-xdp.conf", "/usr/share/doc/secondaryd/NEWS.gz")

    etc = root / "etc/secondaryd"
    following = FOLLOWING.format(key=KEY_NAME, primary=to_text(primary.address), zone=ZONE)
    config = (etc / "config.toml").read_text() + following
    for name, text in {"transfer.key": KEY_FILE, "config.toml": config, "other.toml": SECOND + following}.items():
        (etc / name).write_text(text)
        (etc / name).chmod(0o640)
    debian.run("systemctl", "enable", "--now", "secondaryd", "secondaryd@other")
    assert primary.is_followed_by(MAIN, OTHER)
    debian.run("systemctl", "reload", "secondaryd", "secondaryd@other")

    with losing_no_query(MAIN), losing_no_query(OTHER):
        debian.run("apt-get", "install", "--yes", "/root/later.deb")
    for name in "config", "other":
        assert f"secondaryd {LATER} " in status_once_well(debian, name)
    assert primary.is_followed_by(MAIN, OTHER)

    (etc / "config.toml").write_text(config.replace("listen", "lisen"))
    with losing_no_query(MAIN):
        assert not debian.succeeds("apt-get", "install", "--yes", "--allow-downgrades", "/root/first.deb")
        (etc / "config.toml").write_text(config)
        debian.run("dpkg", "--configure", "secondaryd")
    assert f"secondaryd {__version__} " in status_once_well(debian, "config")

    primary.stop()
    debian.run("apt-get", "purge", "--yes", "secondaryd")
    assert (serial(MAIN, ZONE), serial(OTHER, ZONE)) == (None, None)
    assert not (root / "usr/lib/secondaryd").exists()
    debian.run("apt-get", "install", "--yes", "/root/first.deb")
    (etc / "config.toml").write_text(config)
    debian.run("systemctl", "start", "secondaryd")
    assert serial(MAIN, ZONE, 20) == primary.serial
