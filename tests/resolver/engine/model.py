"""Random zones and edits, and a plain statement of what each version answers."""

from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import ZONE

NAMES = ["a", "b", "c", "a.a", "b.a", "a.b", "a.a.a", "b.a.b"]
WILDCARDS = ["*.a", "*.b", "*.a.b", "*"]
CUTS = ["c", "a.b"]
ASKED = [*NAMES, "x", "x.a", "x.b", "x.c", "x.a.b", "y.x.a", "x.a.a"]
TYPES = ["A", "TXT"]
CHILD_HOSTS = {"one": "127.0.0.21", "two": "127.0.0.22"}
FIXED = {("ns", "A"): "127.0.0.10", ("keep", "A"): "192.0.2.99"} | {(name, "A"): ip for name, ip in CHILD_HOSTS.items()}
MAX_ALIASES = 16


def child_signer(cut):
    return Signer(f"{cut}.{ZONE}")


def child_body(host):
    """Each server has its own idea of a child zone, which shows whom the resolver asked."""
    return f"@ A {CHILD_HOSTS[host]}; * A {CHILD_HOSTS[host]}"


def above(name):
    """The name's ancestors below the apex, from the top, and then the name."""
    labels = name.split(".")
    return [".".join(labels[start:]) for start in reversed(range(len(labels)))]


class Version:
    """`data` maps a relative name and a type to one record's text."""

    def __init__(self, data, signed):
        self.data, self.signed = data, signed
        self.names = {name for owner, _ in data for name in above(owner)}

    def body(self):
        return ";".join(f"{name} {rtype} {value}" for (name, rtype), value in self.data.items())

    def edited(self, rng, *, apex_wildcard):
        data = dict(self.data)
        for _ in range(rng.choice((1, 1, 2, 4))):
            self._edit(data, rng, WILDCARDS if apex_wildcard else WILDCARDS[:-1])
        return Version(data, self.signed)

    def _edit(self, data, rng, wildcards):
        kind = rng.choice(["A", "A", "TXT", "CNAME", "DNAME", "NS", "NS", "remove", "remove", "remove"])
        name = rng.choice(CUTS if kind == "NS" else NAMES if kind == "DNAME" else NAMES + wildcards)
        if kind == "remove":
            name, rtype = rng.choice([key for key in data if key not in FIXED] or [(name, "A")])
            data.pop((name, rtype), None)
            data.pop((name, "DS"), None)
            return
        for owner, rtype in list(data):
            clashes = owner == name and bool({kind, rtype} & {"CNAME", "NS", "DS"})
            hidden = (kind == "DNAME" and name in above(owner)[:-1]) or (rtype == "DNAME" and owner in above(name)[:-1])
            if clashes or hidden:
                del data[owner, rtype]
        values = {
            "A": f"192.0.2.{rng.randrange(90)}",
            "TXT": f'"{rng.randrange(90)}"',
            "NS": rng.choice(list(CHILD_HOSTS)),
        }
        # A DNAME never lengthens a name, so that there are few ways through the aliases for `answers` to try.
        targets = [other for other in NAMES if other != name and (kind != "DNAME" or len(other) <= len(name))]
        data[name, kind] = values.get(kind) or rng.choice(targets)
        if kind == "NS" and self.signed and rng.random() < 0.5:
            data[name, "DS"] = child_signer(name).ds_text()

    def step(self, name, rtype):
        """An alias's target or else the final answer, and whether it is secure."""
        source = name
        for step in above(name):
            if step not in self.names:
                source = ".".join(["*", *step.split(".")[1:]])
                break
            if host := self.data.get((step, "NS")):
                return None, CHILD_HOSTS[host] if rtype == "A" else "NODATA", (step, "DS") in self.data
            if step != name and (target := self.data.get((step, "DNAME"))):
                return name.removesuffix(step) + target, None, self.signed
        if source not in self.names:
            return None, "NXDOMAIN", self.signed
        return self.data.get((source, "CNAME")), self.data.get((source, rtype), "NODATA"), self.signed


def answers(versions, name, rtype, seen=()):
    """Every (answer, secure) that comes of taking each step of the way from one of these versions."""
    if name in seen or len(seen) > MAX_ALIASES:
        return {("SERVFAIL", False)}
    found = set()
    for target, answer, secure in {version.step(name, rtype) for version in versions}:
        rest = answers(versions, target, rtype, (*seen, name)) if target else {(answer, True)}
        found |= {(final, secure and also) for final, also in rest}
    return found
