"""Random configurations of the other servers. All that concerns one zone is on lines that have its name."""

import base64
import re
from pathlib import Path
from typing import NamedTuple

KEYS = {name: base64.b64encode(name.encode() * 16).decode() for name in ("k1", "k2")}
SOURCES = ["127.0.0.2", "127.0.0.3", "127.0.0.5", "127.0.1.2"]
CERTIFICATES = ["a.example", "b.example"]
_PREFIXES = [*SOURCES, "127.0.0.2/31", "127.0.0.0/29", "127.0.0.0/8", "0.0.0.0/0", "::/0", "::ffff:127.0.0.2"]
_NAMED = ["named", "-g", "-n", "1", "-c"]


class Made(NamedTuple):
    """The server is ready once its log has the words of `ready` that many times."""

    command: list[str]
    name: str
    text: str
    ready: tuple[str, int]
    views: tuple[str, ...] = ()


class Tls(NamedTuple):
    """Where a server listens for TLS, and its files."""

    port: int
    ca: Path
    cert: Path
    key: Path


def _bind_list(rng, words, depth=0):
    elements = []
    for _ in range(rng.randint(1, 3)):
        element = _bind_list(rng, words, depth + 1) if depth < 2 and rng.random() < 0.2 else rng.choice(words)
        elements.append("!" * (rng.random() < 0.3) + element + "; ")
    return "{ " + "".join(elements) + "}"


def _bind_head(rng, folder, port, options=""):
    words = [*_PREFIXES, "any", "any", "none", *(f"key {name}" for name in KEYS)]
    text = "controls { };\n" + "".join(
        f'key {name} {{ algorithm hmac-sha256; secret "{secret}"; }};\n' for name, secret in KEYS.items()
    )
    for name in "one", "two":
        text += f"acl {name} {_bind_list(rng, words)};\n"
        words.append(name)
    text += f'options {{ directory "{folder}"; pid-file none; session-keyfile none; recursion no; notify no;\n'
    text += f"dnssec-validation no; listen-on port {port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }};\n{options}}};\n"
    return text, words


def _bind_zone(rng, name, words):
    lists = [f"allow-transfer {_bind_list(rng, words)};", f"allow-query {_bind_list(rng, words)};" * rng.randrange(2)]
    return f'zone "{name}" {{ type primary; file "zone"; {" ".join(lists)} }};\n'


def bind(rng, folder, port, zones):
    text, words = _bind_head(rng, folder, port, f"blackhole {{ {rng.choice(['none', *SOURCES])}; }};\n")
    text += "".join(_bind_zone(rng, name, words) for name in zones)
    return Made(_NAMED, "named.conf", text, ("all zones loaded", 1))


def bind_with_templates(rng, folder, port, zones):
    text, words = _bind_head(rng, folder, port, "allow-query { 127.0.0.0/29; }; allow-transfer { 127.0.0.2; };\n")

    def lists():
        chosen = rng.sample(["allow-query", "allow-transfer"], rng.randrange(3))
        return "".join(f"{keyword} {_bind_list(rng, [*words, 'any'])}; " for keyword in chosen)

    text += "".join(f'template t{number} {{ type primary; file "$char1one"; {lists()}}};\n' for number in range(4))
    text += "".join(f'zone "{name}" {{ template T{rng.randrange(4)}; {lists()}}};\n' for name in zones)
    return Made(_NAMED, "named.conf", text, ("all zones loaded", 1))


def bind_with_views(rng, folder, port, zones):
    """Each zone is in one view, and all are taken."""
    text, words = _bind_head(rng, folder, port)
    narrow = [*_PREFIXES[:5], "key k1"]
    clients = {"a": f"{{ {rng.choice(narrow)}; }}", "b": _bind_list(rng, narrow), "c": "{ !127.0.1.2; any; }"}
    for number, (view, matched) in enumerate(clients.items()):
        inside = "".join(_bind_zone(rng, name, [*words, "any", "any"]) for name in zones[number :: len(clients)])
        limit = f"allow-query {_bind_list(rng, words)};" * rng.randrange(2)
        text += f"view {view} {{ match-clients {matched}; {limit}\n{inside}}};\n"
    return Made(_NAMED, "named.conf", text, ("all zones loaded", 1), tuple(clients))


def bind_listening(rng, folder, ports, hosts):
    words = [*hosts, *hosts, "127.0.0.1", f"{hosts[0]}/31", "any", "none", "0.0.0.0"]
    lists = "".join(f"listen-on port {port} {_bind_list(rng, words)};\n" for port in ports[1:])
    return Made(_NAMED, "named.conf", _bind_head(rng, folder, ports[0], lists)[0], ("all zones loaded", 1))


def nsd(rng, folder, port, zones):
    text = f'server:\n ip-address: 127.0.0.1@{port}\n username: ""\n chroot: ""\n database: ""\n zonesdir: "{folder}"\n'
    text += f' pidfile: ""\n xfrdfile: ""\n zonelistfile: ""\n xfrdir: "{folder}"\n rrl-ratelimit: 0\n'
    text += "remote-control:\n control-enable: no\n"
    text += "".join(f'key: name: {name} algorithm: hmac-sha256 secret: "{secret}"\n' for name, secret in KEYS.items())
    addresses = [*_PREFIXES, "127.0.0.3-127.0.0.9", "127.0.0.2&255.255.255.254"]

    def rules(keyword, least):
        kinds = ["NOKEY", "NOKEY", "BLOCKED", *KEYS]
        return [f"{keyword}: {rng.choice(addresses)} {rng.choice(kinds)}" for _ in range(rng.randint(least, 3))]

    text += f"pattern: name: shared {' '.join(rules('provide-xfr', 1))}\n"
    for name in zones:
        own = rules("provide-xfr", 0) + rules("allow-query", 1) * rng.randrange(2)
        text += f"zone: name: {name} zonefile: zone {'include-pattern: shared' * rng.randrange(2)} {' '.join(own)}\n"
    return Made(["nsd", "-d", "-c"], "nsd.conf", text, ("nsd started", 1))


def nsd_with_tls(rng, folder, port, zones, tls):
    made = nsd(rng, folder, port, [])
    server = f" ip-address: 127.0.0.1@{tls.port}\n tls-auth-port: {tls.port}\n tls-cert-bundle: {tls.ca}\n"
    server += f" tls-service-pem: {tls.cert}\n tls-service-key: {tls.key}\n"
    server += f" tls-auth-xfr-only: {rng.choice(['yes', 'no'])}\n"
    text = made.text.replace("remote-control:", server + "remote-control:")
    text += "".join(f"tls-auth: name: {name} auth-domain-name: {name}\n" for name in CERTIFICATES)
    for name in zones:
        kinds = [f"{key} {auth}" for key in ("NOKEY", "NOKEY", *KEYS) for auth in ("", *CERTIFICATES)] + ["BLOCKED"]
        rules = [f"provide-xfr: {rng.choice(_PREFIXES)} {rng.choice(kinds)}" for _ in range(rng.randint(1, 3))]
        text += f"zone: name: {name} zonefile: zone {' '.join(rules)}\n"
    return made._replace(text=text)


def knot_with_tls(rng, folder, port, zones, tls):
    """Some rules and remotes name a protocol, or a certificate."""
    made = knot(rng, folder, port, zones)
    server = f"server:\n  listen-tls: 127.0.0.1@{tls.port}\n  ca-file: {tls.ca}\n"
    text = made.text.replace("server:\n", f"{server}  cert-file: {tls.cert}\n  key-file: {tls.key}\n")
    certified = [f"cert-hostname: {name}" for name in CERTIFICATES]
    protocols = [f"protocol: {one}" for one in ("tls", "tls", "tcp", "udp", "quic", "[tcp, tls]")]
    for_acls = ["comment: any"] * 4 + protocols + certified
    for_remotes = ["comment: any", "tls: on", "quic: on", f"tls: on\n    {certified[0]}"]
    text = re.sub(r"id: a\d+\n(?!    remote)", lambda item: f"{item[0]}    {rng.choice(for_acls)}\n", text)
    text = re.sub(r"id: r\d\n", lambda item: f"{item[0]}    {rng.choice(for_remotes)}\n", text)
    return made._replace(text=text)


def knot(rng, folder, port, zones):
    addresses = [*_PREFIXES, "127.0.0.3-127.0.0.9"]

    def some(choices, least=1):
        return f"[{', '.join(f'{chr(34)}{one}{chr(34)}' for one in rng.sample(choices, rng.randint(least, 2)))}]"

    text = f'server:\n  listen: 127.0.0.1@{port}\n  rundir: "{folder}"\n  automatic-acl: on\n'
    text += f'log:\n  - target: stderr\n    any: info\ndatabase:\n  storage: "{folder}"\nkey:\n'
    text += "".join(f"  - id: {name}\n    algorithm: hmac-sha256\n    secret: {one}\n" for name, one in KEYS.items())
    text += "remote:\n"
    remotes, acls = [f"r{number}" for number in range(4)], [f"a{number}" for number in range(12)]
    for name in remotes:
        text += f"  - id: {name}\n    address: {rng.choice(SOURCES)}@9\n"
        text += f"    key: {rng.choice([*KEYS])}\n" * rng.randrange(2)
    text += "acl:\n"
    for name in acls:
        by_own = f"    address: {some(addresses)}\n" * (
            rng.random() < 0.8
        ) + f"    key: {some([*KEYS])}\n" * rng.randrange(2)
        text += f"  - id: {name}\n" + (f"    remote: {some(remotes)}\n" if rng.random() < 0.25 else by_own)
        text += f"    action: {some(['transfer', 'transfer', 'notify', 'query'])}\n" * (rng.random() < 0.75)
        text += "    deny: on\n" * (rng.random() < 0.2)
    text += "mod-queryacl:\n" + "".join(f"  - id: q{number}\n    address: {some(addresses)}\n" for number in range(3))
    text += f'template:\n  - id: default\n    storage: "{folder}"\n    file: zone\n    acl: {some(acls)}\nzone:\n'
    for name in zones:
        own = [f"acl: [{', '.join(rng.sample(acls, 4))}]"] * (rng.random() < 0.9)
        own += [f"notify: {rng.choice(remotes)}"] * (rng.random() < 0.2)
        own += [f"module: mod-queryacl/q{rng.randrange(3)}"] * (rng.random() < 0.3)
        text += f"  - domain: {name}\n" + "".join(f"    {line}  # {name}\n" for line in own)
    return Made(["knotd", "-c"], "knot.conf", text, ("] loaded, serial", len(zones)))
