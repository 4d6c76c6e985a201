"""The files in dist/, the tools that try them, and later releases made from them."""

import subprocess
import zipfile
from pathlib import Path

from secondaryd import __version__

PROJECT = Path(__file__).parents[2]
WORK = PROJECT / "build/dist"
LATER = "99.0.0"


def must(*command, **options):
    """Returns what the command printed on standard output."""
    options = {"text": True, "timeout": 900} | options
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout


def built(pattern):
    found = list((PROJECT / "dist").glob(pattern.format(version=__version__)))
    assert len(found) == 1, f"dist/ should have one {pattern}; run `make dist`"
    return found[0]


def tool(name):
    return Path(must(PROJECT / "packaging/tool", name).strip())


def later_wheel(wheel, folder):
    later = folder / wheel.name.replace(__version__, LATER)
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(later, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith(("/METADATA", "/RECORD", "secondaryd/__init__.py")):
                content = content.replace(__version__.encode(), LATER.encode())
            new.writestr(name.replace(__version__, LATER), content)
    return later


def later_package(package, folder):
    must("dpkg-deb", "--raw-extract", package, root := folder / "later")
    for path in root / "DEBIAN/control", root / "usr/lib/secondaryd/secondaryd/__init__.py":
        path.write_text(path.read_text().replace(__version__, LATER))
    must("dpkg-deb", "-Znone", "--build", root, later := folder / "later.deb")
    return later
