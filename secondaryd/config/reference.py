"""The reference page, from the declarations: python -m secondaryd.config.reference > docs/configuration.md"""

from dataclasses import MISSING
from inspect import cleandoc

from secondaryd.config.load import sections
from secondaryd.config.setting import Section, Setting, settings_of

_INTRODUCTION = """\
# Configuration

<!-- Generated: change the declarations in secondaryd/config, then run python -m secondaryd.config.reference -->

The configuration is a TOML file, in which every table is optional. `secondaryd check` reports all its problems at
once, each with its line, and `secondaryd reload` applies it. A file with a problem changes nothing.

```toml
[server]
listen = ["127.0.0.1:5300", "[::1]:5300"]

[zones."example.com"]
primaries = ["192.0.2.1"]
allow_transfer = ["192.0.2.0/24"]
```

Defaults are closed: nobody may transfer a zone or send EXPIRE, and nothing is sent to an address that the file does
not lead to. [config.toml.example](../config.toml.example) is a longer starting point.

## Several files

`include = ["zones.d/*.toml", "keys.toml"]`, above the first table, reads more files at each start and reload.

- Any file may have any table, and may refer to the keys, remotes and templates of another.
- Each zone, key, remote, cache and template stands whole in one file. A setting that is given twice is an error.
- Relative paths in every file start from the folder of the main one.
- A named file must exist. A pattern (`*`, `?`, `[a-z]`) may match nothing, but its folder must exist.
- Included files may include others. Each is read once, and there may be 1,000,000.

## Values

| Kind | Forms |
|---|---|
| address | `"192.0.2.1"`, `"192.0.2.1:5300"`, `"192.0.2.1@5300"`, `"2001:db8::1"`, `"[2001:db8::1]:5300"` |
| prefix | `"192.0.2.0/24"`, `"2001:db8::/32"`, or one address |
| duration | `90` (seconds), `"90s"`, `"1h30m"`, `"1.5d"`. The units are ms, s, m, h, d and w |
| size | `4096` (bytes), `"512K"`, `"1.5G"`. K, M, G and T are powers of 1024 |
| domain name | Any letter case, with or without the last dot, in ASCII or Unicode |
| path, file | Relative to the configuration file. A file must exist, though only `check` insists on zone files |
| list | `["a", "b"]`. One value may stand without brackets |

Host names are not looked up. The file may be UTF-8 or UTF-16, with or without a byte-order mark, and have any kind of
line end. Comments may be in any 8-bit encoding.

## Access lists

An access list is a list of rules, of which any one is enough.

| Rule | Allows |
|---|---|
| `"192.0.2.1"`, `"192.0.2.0/24"` | Those addresses |
| `"key:NAME"` | Requests signed with that key, from anywhere |
| `"tls:NAME"` | Clients whose certificate has that name, and verifies against `tls_client_ca` |
| `"192.0.2.0/24 key:NAME"` | Only what meets every condition in the rule |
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
    return f"| `{name}` | {one.kind.label} | {_default(one)} | {one.description} |"


def _default(one: Setting) -> str:
    if one.shown:
        return one.shown
    if one.default is MISSING:
        return "required"
    if not one.default and not isinstance(one.default, int | float):
        return "none"
    return f"`{one.kind.show(one.default)}`"


if __name__ == "__main__":
    print(page(), end="")
