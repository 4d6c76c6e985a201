import os
from pathlib import Path

import pytest

from secondaryd.cli.locate import state_dir_of
from tests.config.test_load import KEY

MAIN = 'include = ["zones.d/*.toml"]\n'


def zone(name, primary="192.0.2.1"):
    return f'[zones."{name}"]\nprimaries = ["{primary}"]\n'


@pytest.fixture
def files(loaded):
    Path("zones.d").mkdir()

    def write(**texts):
        for name, text in texts.items():
            Path(f"zones.d/{name}.toml").write_text(text)

    return write


def test_included_files_make_one_configuration(loaded, files, tmp_path):
    files(
        a=zone("a.example", "hidden") + zone("b.example"),
        b=f'{KEY}\n[remotes.hidden]\naddress = "::1"\n[server]\nworkers = 2\nstate_dir = "kept"',
        c='include = ["*.toml", "more"]\n[zones.c]\nfile = "c.zone"',
    )
    Path("more").write_text(zone("d"), "utf-16")
    Path("zones.d/.#a.toml").symlink_to("an editor's lock")
    Path("zones.d/a.toml~").write_text("broken")
    config = loaded(MAIN + '[server]\nnsid = "x"\n' + zone("main"))
    assert len(config.zones) == 5 and (config.server.workers, config.server.nsid) == (2, "x")
    assert config.zones[b"\1c\0"].file == tmp_path / "c.zone"
    assert config.secret_files == (tmp_path / "zones.d/b.toml",)
    assert state_dir_of(Path("config.toml")) == config.server.state_dir == tmp_path / "kept"


def test_a_folder_may_be_empty_and_wildcards_may_be_anywhere(loaded, files):
    assert not loaded(MAIN).zones
    files(a=zone("a"))
    assert len(loaded('include = "*/[a-c].toml"').zones) == 1


def test_each_problem_names_its_own_file_and_line(problems, files):
    files(
        a=zone("a") + zone("b") + "primarys = 1\n",
        b="\n" + zone("c", "192.0.2.300") + zone("a") + "[server]\nnsid = 'y'\nworkers = 0",
        c=zone("Main.") + "ixfr = yes",
    )
    found = problems(MAIN + "[server]\nnsid = 'x'\nudp_payload = 1\n" + zone("main"))
    assert [line.partition(": ")[0] for line in found] == [
        "config.toml:4",
        "zones.d/a.toml:5",
        *(f"zones.d/b.toml:{line}" for line in (3, 4, 7, 8)),
        *(f"zones.d/c.toml:{line}" for line in (1, 3)),
    ]
    assert "zones.a is given in zones.d/a.toml:1 too" in found[3] and "in config.toml:3 too" in found[4]


def test_a_file_that_cannot_be_parsed_brings_no_complaints_about_what_it_defines(problems, files):
    files(a="[remotes.hidden\n")
    (line,) = problems(MAIN + zone("a", "hidden"))
    assert line.startswith("zones.d/a.toml:1: ")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('include = [\n"gone.toml"]', "config.toml:2: include: cannot read gone.toml: no such file"),
        ('include = "gone.d/*.toml"', "config.toml:1: include: cannot read gone.d: no such file"),
        ('include = "zones.d"', "FOLDER/*.toml"),
        ('include = "pip*"', "pipe is not a regular file"),
        ("include = [1]", "expected paths in quotes"),
        ('includes = ["a"]', 'did you mean "include"'),
        ('[server]\ninclude = ["a"]', "above the first table"),
    ],
)
def test_a_bad_include(problems, files, text, words):
    os.mkfifo("pipe")
    (line,) = problems(text)
    assert words in line
