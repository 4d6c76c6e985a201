"""The reference pages name all that the product offers, and no option that it lacks."""

import re
from pathlib import Path
from typing import get_args

import click
import pytest

from secondaryd.cli.group import command_names, group
from secondaryd.status import ZoneState
from tests.control.fakes import busy_status, metrics_of

DOCS = Path(__file__).parents[2] / "docs"
SECTIONS = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", (DOCS / "commands.md").read_text("utf-8")))
FINDING_THE_DAEMON = {"-c", "--config", "--state-dir"}
USING_THE_API = {"--server", "--token-file", "--tls-ca"}


def options_in(text):
    return set(re.findall(r"`(--?[a-z][a-z-]*)", text))


def test_each_command_has_a_section():
    assert {title for title in SECTIONS if title.islower()} == set(command_names())


@pytest.mark.parametrize("name", command_names())
def test_a_commands_table_has_exactly_its_options(name):
    command = group.get_command(click.Context(group), name)
    options = [one for one in command.params if isinstance(one, click.Option) and not one.hidden]
    real = {spelling for one in options for spelling in one.opts + one.secondary_opts}
    if name != "run" and real >= FINDING_THE_DAEMON:
        real -= FINDING_THE_DAEMON
    if real >= USING_THE_API:
        real -= USING_THE_API
    first_cells = re.findall(r"(?m)^\| (`-.*?) \|", SECTIONS[name])
    assert options_in(" ".join(first_cells)) == real


def test_the_options_that_find_the_daemon_are_described_once_for_all():
    assert options_in(SECTIONS["How a command finds the daemon"]) == FINDING_THE_DAEMON | USING_THE_API


def test_every_metric_is_listed():
    page = (DOCS / "monitoring.md").read_text("utf-8")
    names = re.findall(r"(?m)^secondaryd_(\w+)", metrics_of(busy_status(), zone_queries=True).decode())
    assert [name for name in names if f"`{name}`" not in page] == ["resolver_hits_total"]  # One of NAME_total.


def test_the_listed_log_phrases_and_resolver_counters_are_in_the_source():
    source = "".join(path.read_text("utf-8") for path in (DOCS.parent / "secondaryd").rglob("*.py"))
    page = (DOCS / "monitoring.md").read_text("utf-8")
    counters = page.split("| NAME |")[1].split("\n\n")[0]
    first_cells = re.findall(r"(?m)^\| (`.*?) \|", page.split("\n## Log messages\n")[1] + counters)
    listed = re.findall("`(.*?)`", " ".join(first_cells))
    assert len(listed) > 70
    missing = [phrase for phrase in listed if f'"{phrase}"' not in source and f" {phrase}=" not in source]
    assert missing == ["validated_secure", "validated_insecure", "validated_bogus"]  # Named after an enum's members.


def test_every_zone_state_is_listed():
    page = (DOCS / "status.md").read_text("utf-8")
    assert [state for state in get_args(ZoneState) if f"\n| `{state}` |" not in page] == []
