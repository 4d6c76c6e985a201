"""`secondaryd keygen`."""

import base64
import hashlib
import re
import secrets

import click

from secondaryd.config.problems import dotted
from secondaryd.wire.text import name_from_text, name_to_text
from secondaryd.wire.tsig import ALGORITHMS

_FORMS = {
    "secondaryd": ("config.toml", '[{heading}]\nalgorithm = "{algorithm}"\nsecret = "{secret}"\n'),
    "bind": ("named.conf", 'key "{name}" {{\n    algorithm {algorithm};\n    secret "{secret}";\n}};\n'),
    "knot": ("knot.conf", 'key:\n  - id: "{name}"\n    algorithm: {algorithm}\n    secret: "{secret}"\n'),
    "nsd": ("nsd.conf", 'key:\n    name: "{name}"\n    algorithm: {algorithm}\n    secret: "{secret}"\n'),
}


def _key_name(text: str) -> str:
    """In ASCII, and with nothing that any of the four files would need to have escaped."""
    name = name_to_text(name_from_text(text)).lower().removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_.-]+", name):
        raise ValueError("use letters, digits, dots, hyphens and underscores")
    return name


@click.command("keygen", short_help="Make a TSIG key, for us and for the other end.")
@click.argument("name", type=_key_name, default="transfer")
@click.option("--algorithm", "-a", type=click.Choice(list(ALGORITHMS)), default="hmac-sha256", show_default=True)
@click.option(
    "--for",
    "servers",
    type=click.Choice(list(_FORMS)),
    multiple=True,
    help="Print it only for this server. May be repeated.",
)
def command(name: str, algorithm: str, servers: tuple[str, ...]) -> None:
    """Print a new TSIG key as secondaryd, BIND, Knot DNS and NSD each want it. NAME is "transfer" unless given."""
    secret = base64.b64encode(secrets.token_bytes(hashlib.new(ALGORITHMS[algorithm][1]).digest_size)).decode()
    values = {"name": name, "heading": dotted(("keys", name)), "algorithm": algorithm, "secret": secret}
    forms = [_FORMS[server] for server in servers or _FORMS]
    click.echo("\n".join(f"# For {file}\n{form.format(**values)}" for file, form in forms), nl=False)
