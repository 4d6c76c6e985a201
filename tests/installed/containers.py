"""Containers, whose networks are within the trial's own namespace, so that they can reach nothing else."""

import secrets
import subprocess
from contextlib import contextmanager

from tests.installed.files import must

PODMAN = "podman", "--runtime", "runc"
SUBNET, GATEWAY = "198.18.53.0/24", "198.18.53.1"


def podman(*arguments, **options):
    return must(*PODMAN, *arguments, **options)


class Container:
    def __init__(self, name):
        self.name = name

    def run(self, *command):
        return podman("exec", self.name, *command)

    def succeeds(self, *command):
        return subprocess.run([*PODMAN, "exec", self.name, *command], capture_output=True).returncode == 0

    def log(self):
        return subprocess.run([*PODMAN, "logs", self.name], capture_output=True, text=True).stderr


@contextmanager
def running(*arguments):
    name = f"secondaryd-trial-{secrets.token_hex(4)}"
    try:
        podman("run", "--detach", "--pull=never", "--name", name, *arguments)
        yield Container(name)
    finally:
        podman("rm", "--force", "--ignore", "--volumes", "--time=0", name)
