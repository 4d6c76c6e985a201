"""Two zones with aliases into each other, wildcards, delegations and odd names, and random changes to them."""

from collections import defaultdict

from tests.harness.hierarchy import zone_head

ONE, TWO = "one.example.", "two.example."
CUTS = [f"sub.{ONE}", f"cut.ent.{ONE}"]
DNAME_OWNER = f"dn.{ONE}"
_ODD = r"MiXed with\032space dot\.ted k.dot\.ted 0/25 \000\255\200 q\"\;\\ -dash a*b"
_PLAIN = "h1 h2 h3 ent a.ent b.a.ent w x.w y.x.w *.w *.x.w *.ent dn x.dn _s._tcp in.sub"
_ABSENT = "no q.w q.x.w q.ent a.dn q.h1 no.sub in.cut.ent _tcp"
OWNERS = [f"{name}.{ONE}" for name in f"{_PLAIN} {_ODD}".split()]
OWNERS += [f"{name}.{TWO}" for name in ("c1", "c2", "c3", "x", "*.v")]
NAMES = [ONE, *OWNERS, *(f"{name}.{ONE}" for name in _ABSENT.split()), f"q.v.{TWO}", *CUTS]
DATA = ["A", "AAAA", "TXT", "MX", "SRV", "HTTPS", "TYPE65280"]
_ACTS = ["add"] * 3 + ["alter"] * 4 + ["remove", "clear", "lower the TTL of"]


class Model:
    """`nodes` has each owner's types, each with its TTL and data. It is kept so that Knot DNS accepts it."""

    def __init__(self, chance):
        self.chance, self.nodes = chance, defaultdict(dict)
        for _ in range(70):
            self.change(["add"])

    def change(self, acts=_ACTS):
        """Make one change, and describe it."""
        while True:
            roll = self.chance.random()
            special = CUTS if roll < 0.08 else [DNAME_OWNER] if roll < 0.13 else [ONE] if roll < 0.16 else None
            owner, act = self.chance.choice(special or OWNERS), self.chance.choice(acts)
            if owner == f"x.{DNAME_OWNER}" and "DNAME" in self.nodes[DNAME_OWNER]:
                continue
            rtype = self._add(owner, special == [DNAME_OWNER]) if act == "add" else self._edit(owner, act)
            if rtype:
                return f"{act} {owner} {rtype} {sorted(self.nodes[owner].get(rtype, (0, ()))[1])}"

    def _add(self, owner, is_dname):
        node = self.nodes[owner]
        rtype = (
            "NS" if owner in CUTS else "DNAME" if is_dname else self.chance.choice([*DATA, "A", "A", *["CNAME"] * 3])
        )
        rtype = "CNAME" if owner.startswith("c") and owner.endswith(TWO) else rtype
        if rtype in node or (rtype == "CNAME" and owner == ONE):
            return None
        if rtype == "DNAME":
            self.nodes[f"x.{DNAME_OWNER}"].clear()
        if rtype == "CNAME" or "CNAME" in node:
            node.clear()
        node[rtype] = 3600, self._data(rtype, owner)
        return rtype

    def _edit(self, owner, act):
        if not (node := self.nodes[owner]):
            return None
        rtype = self.chance.choice(sorted(node))
        ttl, data = node[rtype]
        if act == "alter":
            if (new := self._data(rtype, owner)) == data:
                return None
            node[rtype] = 3600, new
        elif act == "remove":
            del node[rtype]
        elif act == "clear":
            node.clear()
        else:
            node[rtype] = ttl - 100, data
        return rtype

    def _data(self, rtype, owner):
        count = 1 if rtype in ("CNAME", "DNAME", "NS") else self.chance.randint(1, 2)
        return frozenset(self._rdata(rtype, owner) for _ in range(count))

    def _rdata(self, rtype, owner):
        n = self.chance.randrange(1, 250)
        target = self.chance.choice([name for name in NAMES if "*" not in name and name not in (owner, *CUTS)])
        return {
            "A": f"127.0.2.{n}",
            "AAAA": f"2001:db8::{n}",
            "TXT": f"t{n}",
            "MX": f"{n} {target}",
            "SRV": f"0 0 {n} {target}",
            "HTTPS": f"1 {target}",
            "TYPE65280": f"\\# 1 {n:02x}",
            "CNAME": target,
            "DNAME": self.chance.choice([f"w.{ONE}", f"ent.{ONE}", TWO, CUTS[0]]),
            "NS": f"{self.chance.choice('ab')}.servers.example.",
        }[rtype]

    def rrsets(self, zone):
        nodes = self.nodes.items()
        return {(owner, rtype): rrset for owner, node in nodes if owner.endswith(zone) for rtype, rrset in node.items()}

    def text(self, zone):
        rrsets = self.rrsets(zone).items()
        lines = [f"{owner} {ttl} {rtype} {one}\n" for (owner, rtype), (ttl, data) in rrsets for one in sorted(data)]
        return zone_head(zone) + "".join(lines)
