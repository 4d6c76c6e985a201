import re
import subprocess
from pathlib import Path

from tests.control.fakes import busy_status, metrics_of
from tests.harness.needs import needs

PACKAGING = Path(__file__).parents[2] / "packaging"


def passes(*command):
    needs(command[0])
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_systemd_accepts_every_line_of_the_unit(tmp_path):
    unit = tmp_path / "secondaryd.service"
    unit.write_text((PACKAGING / unit.name).read_text().replace("/opt/secondaryd/bin/secondaryd", "/bin/true"))
    assert "secondaryd" not in passes("systemd-analyze", "verify", unit)


def test_systemd_accepts_every_line_of_the_drop_in_for_xdp(tmp_path):
    unit = tmp_path / "secondaryd.service"
    text = (PACKAGING / unit.name).read_text() + (PACKAGING / "secondaryd-xdp.conf").read_text()
    unit.write_text(text.replace("/opt/secondaryd/bin/secondaryd", "/bin/true"))
    assert "secondaryd" not in passes("systemd-analyze", "verify", unit)


def test_systemd_rates_the_unit_as_hardened():
    report = passes("systemd-analyze", "security", "--offline=yes", "--threshold=20", PACKAGING / "secondaryd.service")
    assert "Overall exposure level" in report


def test_alerts_fire_when_they_should():
    assert "SUCCESS" in passes("promtool", "check", "rules", PACKAGING / "alerts.yml")
    assert "SUCCESS" in passes("promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml"))


def test_alerts_use_only_metrics_that_exist():
    used = set(re.findall(r"secondaryd_\w+", (PACKAGING / "alerts.yml").read_text()))
    exported = set(re.findall(r"(?m)^secondaryd_\w+", metrics_of(busy_status()).decode()))
    assert used
    assert used <= exported
