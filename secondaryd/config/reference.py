"""The reference page, from the declarations: python -m secondaryd.config.reference > docs/configuration.md"""

from dataclasses import MISSING
from inspect import cleandoc

from secondaryd.config.load import sections
from secondaryd.config.setting import Section, Setting, settings_of

_INTRODUCTION = """\
# Configuration

<!-- Generated: change the declarations in secondaryd/config, then run python -m secondaryd.config.reference -->

This page lists every setting. The configuration is a TOML file, in which every table is optional.
`secondaryd check` reports all the problems in the file at once, each with its line. `secondaryd reload` applies the
file. If the file has a problem, the reload changes nothing.

```toml
[server]
listen = ["127.0.0.1:5300", "[::1]:5300"]

[zones."example.com"]
primaries = ["192.0.2.1"]
allow_transfer = ["192.0.2.0/24"]
```

By default, nobody may transfer a zone or send EXPIRE messages. secondaryd contacts only the servers that you name,
and those that it finds through them. [config.toml.example](../config.toml.example) is a longer starting point.

## Several files

To read more files, write `include = ["zones.d/*.toml", "keys.toml"]` above the first table. They are read at each
start and each reload.

- Any file may have any table, and may refer to the keys, remotes and templates of another.
- The table of one zone, key, remote, cache or template cannot be spread over several files.
- A setting that is given twice is an error.
- Relative paths in every file start from the folder of the main file.
- A file that you name in full must exist. A pattern (`*`, `?`, `[a-z]`) may match nothing, but its folder must exist.
- Included files may include others. Each file is read once, and there may be up to 1,000,000 files.

## Values

| Kind | Forms |
|---|---|
| address | `"192.0.2.1"`, `"192.0.2.1:5300"`, `"192.0.2.1@5300"`, `"2001:db8::1"`, `"[2001:db8::1]:5300"` |
| prefix | `"192.0.2.0/24"`, `"2001:db8::/32"`, or one address |
| duration | `90` (seconds), `"90s"`, `"1h30m"`, `"1.5d"`. The units are ms, s, m, h, d and w |
| size | `4096` (bytes), `"512K"`, `"1.5G"`. K, M, G and T are powers of 1024 |
| domain name | Any letter case, with or without the last dot, in ASCII or Unicode |
| path, file | A relative path starts from the configuration file's folder. A file must exist |
| list | `["a", "b"]`. A single value may be written without the brackets |

A missing zone file is an error for `check`, but it does not keep the daemon from serving the other zones.

The configuration may be in UTF-8 or UTF-16, with or without a byte-order mark, and may have any kind of line end.
Comments may be in any 8-bit encoding.

## Values from the environment

Write `{ env = "NAME" }` in place of a value to take it from an environment variable. One file can then serve many
servers, and need hold no secret.

```toml
[server]
identity = { env = "SERVER_NAME" }
listen = ["127.0.0.1", { env = "SERVER_ADDRESS" }]

[keys.fleet]
secret = { env = "FLEET_SECRET" }
```

- It may stand for any text, number or flag, also in a list, in a map and in `include`. It cannot stand for a table.
- A variable holds one whole value. It is not split into a list.
- A variable that is not set, or is empty, is an error. Messages name the variable, and never show its value.
- The daemon keeps the environment of its start, through `reload` and `restart` too. Programs that it runs inherit it.

A command reads the file with its own environment:

- `run` and `check` fail, and name each variable that is not set. So give `check` the daemon's environment.
- `trace`, `probe` and `graph` warn, and go on without the settings that need it. They may then ask without a key.
- Commands that only talk to the daemon need no variable but one that leads to `state_dir`. Or give them `--state-dir`.

## Host names

A remote's `address` may be a host name, with or without a port. So may an entry of `primaries`, `notify` or `wait_for`,
and the value of `--primary`. Everything else needs IP addresses: listeners, access lists, caches, and the resolver's
servers and peers.

```toml
[zones."example.com"]
primaries = ["ns1.example.net"]
notify = ["edges.example.net:5300"]
```

In a list, a word with no dot and no port is always a remote's name, except for `localhost`. A host name that is
nearly a remote's name is refused as a slip. If you do mean the host, end its name with a dot.

The system's resolver is asked in the background, so a start never waits for it. `check` does not ask it. An answer is
used for 30 seconds, or for 5 if an address fails or a NOTIFY comes from an unknown one. If a lookup fails, the last
addresses stay in use and `status` shows the failure. They are not stored, so a name must not depend on a zone that
this server has yet to fetch.

A name may have several addresses:

- In `primaries` it is one server. The address that last worked is used, and the others are tried if it fails. NOTIFY
  is accepted from all of them. List servers that may hold different versions one by one.
- In `notify` each address is a server. A new one is sent NOTIFY for every zone, and one that has gone is forgotten.
- In `wait_for` each address is a server too. Flushes wait for all but those where nothing listens.

Both address families are used, but for one to which this machine has no route. A remote's `source` keeps it to that
family. With `tls` or `quic`, the certificate must have the host name, unless `tls_name` gives another. Whoever
controls the name chooses the server, so use a key or TLS.

## Access lists

An access list is a list of rules. A request is allowed if it matches any one of them.

| Rule | Allows |
|---|---|
| `"192.0.2.1"`, `"192.0.2.0/24"` | Requests from those addresses |
| `"key:NAME"` | Requests signed with that key, from anywhere |
| `"tls:NAME"` | Clients whose certificate has that name and verifies against `tls_client_ca` |
| `"192.0.2.0/24 key:NAME"` | Requests that meet every condition in the rule |
| `"any"` | Everybody |
"""


def page() -> str:
    return "\n".join([_INTRODUCTION, *(_table(heading, cls) for heading, cls in sections())])


def _table(heading: str, cls: type[Section]) -> str:
    lines = [f"## `{heading}`", "", cleandoc(cls.__doc__ or "")]
    if rows := [_row(name, one) for name, one in settings_of(cls).items() if not any(one.kind.sections(name))]:
        lines += ["", "| Setting | Value | Default | Meaning |", "|---|---|---|---|", *rows]
    return "\n".join(lines) + "\n"


def _row(name: str, one: Setting) -> str:
    return f"| `{name}` | {one.kind.label} | {default_of(one)} | {one.description} |"


def default_of(one: Setting) -> str:
    if one.shown:
        return one.shown
    if one.default is MISSING:
        return "required"
    if not one.default and not isinstance(one.default, int | float):
        return "none"
    return f"`{one.kind.show(one.default)}`"


if __name__ == "__main__":
    print(page(), end="")
