"""The image, run by the manual's own line, on a bridge within the trial's network namespace."""

import os
import re
import secrets
import shlex
from urllib.request import urlopen

import pytest

from secondaryd import __version__
from tests.harness.client import eventually, serial, to_text
from tests.installed.conftest import KEY_FILE, ZONE
from tests.installed.containers import GATEWAY, podman, running
from tests.installed.files import LATER, PROJECT

DNS = GATEWAY, 53

pytestmark = pytest.mark.xdist_group("containers")  # They share addresses, so they take turns.


@pytest.fixture
def volume():
    yield (name := f"secondaryd-trial-{secrets.token_hex(4)}")
    podman("volume", "rm", "--force", name)


@pytest.fixture
def later_image(image, tmp_path):
    change = f"sed -i s/{__version__}/{LATER}/ /usr/lib/secondaryd/secondaryd/__init__.py"
    (tmp_path / "Containerfile").write_text(f"FROM {image}\nUSER 0\nRUN {change}\nUSER 10053:10053\n")
    podman("build", "--format=docker", "--network=none", "--tag", later := f"localhost/secondaryd:{LATER}", tmp_path)
    yield later
    podman("rmi", later)


def manuals_arguments(replacements):
    line = re.search(r"(?s)podman run --detach --name secondaryd (.*?)```", (PROJECT / "docs/install.md").read_text())[
        1
    ]
    for old, new in replacements.items():
        assert old in line
        line = line.replace(old, str(new))
    return shlex.split(line.replace("\\\n", ""))


def test_it_follows_a_primary_and_is_upgraded_and_removed(
    image, later_image, bridge, bridged_primary, volume, tmp_path
):
    primary = bridged_primary
    (key := tmp_path / "transfer.key").write_text(KEY_FILE)
    key.chmod(0o644)
    ours = {"192.0.2.1 ": f"{to_text(primary.address)} ", "./transfer.key": key, "zones:": f"{volume}:"}
    ours |= {"192.0.2.10": GATEWAY, "127.0.0.1": GATEWAY}

    with running(f"--network={bridge}", *manuals_arguments(ours)) as container:
        assert primary.is_followed_by(DNS), container.log()
        with urlopen(f"http://{GATEWAY}:8053/") as page:
            assert b"example.com" in page.read()
        assert container.run("id", "-u") == "10053\n"
        assert container.run("findmnt", "-no", "OPTIONS", "/").startswith("ro,")
        assert not container.succeeds("sh", "-c", "command -v cc || command -v gcc")
        container.run("env", "PYTHONPATH=/usr/lib/secondaryd", "python3", "-c", "import secondaryd.net.quic.stream")
        podman("healthcheck", "run", container.name)
        container.run("secondaryd", "drain")
        with pytest.raises(AssertionError, match="healthcheck"):
            podman("healthcheck", "run", container.name)
        container.run("secondaryd", "undrain")
        beside = "run", "--rm", "--read-only", "--network=none", f"--volume={volume}:/state", image
        backup = podman(*beside, "backup", "-", text=False)
        elsewhere = "run", "--rm", "--interactive", "--read-only", "--network=none", image
        assert b"restored 1 zone" in podman(*elsewhere, "restore", "-", input=backup, text=False)
        podman("stop", container.name)
        assert podman("inspect", "--format={{.State.ExitCode}}", container.name) == "0\n"

    primary.stop()
    with running(f"--network={bridge}", *manuals_arguments(ours | {image: later_image})) as container:
        assert eventually(lambda: serial(DNS, ZONE) == primary.serial, 60), container.log()
        assert f"version={LATER}" in eventually_logged(container, "info ready")
        podman("healthcheck", "run", container.name)  # A lost primary is no reason to replace the container.
    assert serial(DNS, ZONE) is None


def test_it_finds_a_mounted_configuration_as_a_user_without_a_name(image, tmp_path):
    """OpenShift picks such a user."""
    etc = tmp_path / "etc"
    state = tmp_path / "state"
    etc.mkdir()
    state.mkdir()
    os.chown(state, 123456, 0)
    (etc / "zone").write_text("$TTL 60\n@ SOA ns.example. admin 7 60 60 86400 60\n@ NS ns.example.\n")
    (etc / "config.toml").write_text(f'server.state_dir = "/state"\n[zones."{ZONE}"]\nfile = "zone"\n')
    options = "--network=host", "--read-only", "--read-only-tmpfs=false", "--user=123456:0", "--passwd=false"
    with running(*options, f"--volume={etc}:/etc/secondaryd:ro", f"--volume={state}:/state", image) as container:
        assert eventually(lambda: serial(("127.0.0.1", 5300), ZONE) == 7, 60), container.log()
        container.run("secondaryd", "ready", "--wait")
        assert "1 zone" in container.run("secondaryd", "check")


def test_it_is_unhealthy_without_a_daemon(image):
    with running("--network=none", "--entrypoint=sleep", image, "300") as container:
        with pytest.raises(AssertionError, match="healthcheck"):
            podman("healthcheck", "run", container.name)


def eventually_logged(container, phrase):
    assert eventually(lambda: phrase in container.log(), 60), container.log()
    return container.log()
