"""Each wheel, on conda-forge's Python, with no compiler on the path and no checkout in sight."""

import shutil

import pytest

from secondaryd import __version__
from tests.harness.client import to_text
from tests.harness.process import Process
from tests.installed.conftest import KEY_FILE, ZONE, losing_no_query
from tests.installed.files import LATER, PROJECT, WORK, built, later_wheel, must, tool

BARE = {"PATH": "/nonexistent", "PIP_CONFIG_FILE": "/dev/null"}
HOT_PATHS = "tests/wire", "tests/answer", "tests/store/test_cursor.py"
# The daemon starts its children by `sys.executable`, which this makes the script itself.
EMULATED = '#!/bin/sh\nexec {qemu} -L /usr/aarch64-linux-gnu -0 "$0" {python} "$@"\n'

pytestmark = pytest.mark.xdist_group("wheels")  # The trials of a wheel share its environment.


class Environment:
    def __init__(self, folder, number, variant):
        self.folder = folder / "environment"
        self.python = self.folder / "bin/python"
        self._tools = tool(f"python{number}") / "bin/python"
        self._dependencies = WORK / f"dependencies/{number}-{variant}"
        machine = variant.replace("oldest", "x86_64")
        self.wheel = built(f"secondaryd-{{version}}-cp{number.replace('.', '')}-*_{machine}.whl")
        must(self._tools, "-m", "venv", "--without-pip", self.folder)
        if machine == "aarch64":
            real = tool(f"python{number}-aarch64") / f"bin/python{number}"
            (self.folder / "pyvenv.cfg").write_text(f"home = {real.parent}\ninclude-system-site-packages = false\n")
            self.python.unlink()
            self.python.write_text(EMULATED.format(qemu=shutil.which("qemu-aarch64"), python=real))
            self.python.chmod(0o755)
        assert self.run("-c", "import platform; print(platform.machine())").strip() == machine

    def run(self, *arguments):
        return must(self.python, *arguments, env=BARE, cwd=self.folder)

    def pip(self, *arguments):
        must(self._tools, "-m", "pip", "--python", self.python, *arguments, env=BARE)

    def install(self, *wanted):
        self.pip("install", "--no-index", "--no-compile", "--find-links", self._dependencies, *wanted)

    def secondaryd(self, *arguments):
        return self.run("bin/secondaryd", *arguments)


class Installed(Process):
    def __init__(self, environment, primary):
        super().__init__(environment.folder, None)
        self._python = environment.python
        self._primary = to_text(primary.address)

    def configure(self):
        options = ["--zone", ZONE, "--primary", self._primary, "--key-file", self.write("key", KEY_FILE)]
        return [str(self._python), "bin/secondaryd", "run", *options, "--listen", to_text(self.address)]


@pytest.fixture(
    scope="module",
    params=["3.11-x86_64", "3.12-x86_64", "3.13-x86_64", "3.14-x86_64", "3.11-oldest", "3.14-aarch64"],
)
def environment(request, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("wheel"), *request.param.split("-"))
    environment.install(environment.wheel)
    return environment


def test_it_follows_a_primary_and_is_upgraded_and_removed(environment, primary, tmp_path):
    assert environment.secondaryd("--version") == f"secondaryd {__version__} (compiled)\n"
    with Installed(environment, primary) as daemon:
        assert primary.is_followed_by(daemon.address), daemon.log()
        with losing_no_query(daemon.address):
            environment.install(later_wheel(environment.wheel, tmp_path))
            assert f"is now {LATER}" in environment.secondaryd("restart")
        assert primary.is_followed_by(daemon.address), daemon.log()
    environment.pip("uninstall", "--yes", "secondaryd")
    assert list(environment.folder.glob("**/secondaryd*/**/*.so")) == []
    assert not (environment.folder / "bin/secondaryd").exists()
    environment.install(environment.wheel)


def test_its_compiled_code_passes_the_tests_of_the_hot_paths(environment):
    shutil.copytree(PROJECT / "tests", environment.folder / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(PROJECT / "docs", environment.folder / "docs")  # Some of the tests check its examples.
    shutil.copy(PROJECT / "pyproject.toml", environment.folder)
    environment.install("pytest", "pytest-trio", "hypothesis")
    assert " passed" in environment.run("-m", "pytest", "-q", *HOT_PATHS)


def test_it_runs_the_demo(environment):
    """That takes in the resolver, flushes and a rollback."""
    environment.secondaryd("demo")
