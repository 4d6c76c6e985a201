"""Warm every cache, change the zones, wait for the confirmations, and compare every answer with the truth.

A wrong answer counts as stale only if the truth has changed since the cache started, and a restart cures it.
A SERVFAIL counts too, if the question worked before the step and the failure lasts.
Neither counts if the restarted cache gives it again while nothing changes: tests/fanout/test_resolver_faults.py shows
that resolvers have such faults of their own, which depend on what they were asked before.
"""

import random
import time
from collections import Counter, defaultdict

import dns.query
import dns.rcode
import dns.rdata
import dns.update
from dns.rdatatype import ANY, CNAME, DNAME, DS, NS, A, from_text, to_text

from tests.harness.hierarchy import CACHES, CHILDREN, Hierarchy, ask_all, parse, zone_head
from tests.harness.ports import HOST
from tests.soak.freshness.model import CUTS, DATA, DNAME_OWNER, NAMES, ONE, TWO, Model
from tests.soak.freshness.truth import Truth, fault_of_proxy, name_of

PROXY = "dnsdist-before-us"
THROUGH_RECURSOR = "pdns-recursor", "dnsdist"
REPLAYS = 8


def freshness(folder, *, full):
    if not full:
        return run(folder, 1, "nsec", 3, types=("A", "MX"))
    runs = [(seed, signing) for signing in ("none", "nsec", "nsec3") for seed in (1, 2, 3)]
    return "; ".join(run(folder / f"{signing}-{seed}", seed, signing, 20) for seed, signing in runs)


def run(folder, seed, signing, steps, caches=CACHES, types=(*DATA, "CNAME", "ANY")):
    """Returns what it compared, or raises AssertionError with the stale answers."""
    folder.mkdir(exist_ok=True)
    model = Model(random.Random(seed))
    questions = [(name_of(name), from_text(rtype)) for name in NAMES for rtype in types]
    questions += [(name_of(cut), rtype) for cut in CUTS for rtype in (NS, DS)] + [(name_of(DNAME_OWNER), DNAME)]
    texts = {zone: model.text(zone) for zone in (ONE, TWO)}
    with Hierarchy(folder, texts, signing, list(caches), options=_avoiding_known_faults(signing)) as hierarchy:
        hierarchy.start()
        for name, address in CHILDREN.items():  # The two disagree, so that moving a delegation changes answers.
            data = f"@ TXT {name}\nin A {address}\n" + ("in TXT only\n" if name == "a" else "no A 127.0.2.1\n")
            hierarchy.knot(name, {cut: zone_head(cut, f"{name}.servers.example.") + data for cut in CUTS}, host=address)
        trial = _Trial(hierarchy, model, questions, signing != "none")
        stale = [f"step {step} {fault}" for step in range(1, steps + 1) for fault in trial.step()]
    assert not stale, f"seed {seed}, {signing}: {len(stale)} stale answers\n" + "\n".join(stale[:30])
    quirks = Counter(name for name, _ in {quirk[:2] for quirk in trial.quirks})
    assert max(quirks.values(), default=0) < len(questions) / 4, f"a cache hardly resolves: {quirks}"
    compared = steps * len(caches) * len(questions)
    return f"seed {seed}, {signing}: none stale of {compared:,} answers; wrong without a change: {dict(quirks)}"


def _avoiding_known_faults(signing):
    """The settings that the manual gives for faults that the resolvers have without any change."""
    return {
        "unbound": "  harden-below-nxdomain: no" * (signing != "none"),
        "pdns-recursor": "aggressive-nsec-cache-size=0" * (signing == "nsec3"),
    }


class _Trial:
    def __init__(self, hierarchy, model, questions, signed):
        self._hierarchy, self._model, self._questions, self._signed = hierarchy, model, questions, signed
        self._order, self._truth = random.Random(0), self._read_truth()
        self._changed = defaultdict(set)  # The questions whose truth has changed since each cache started.
        self.quirks = set()  # What a cache gets wrong even when it is cold.

    def _read_truth(self):
        """After updates, Knot DNS 3.2 can crash while it fills an additional section. A restart builds those anew."""
        primary = self._hierarchy.primary
        primary.stop()
        primary.start()
        for zone in ONE, TWO:
            primary.serving(zone)
        return Truth(primary.address, self._questions, self._signed)

    def _ask_each(self):
        caches, count = self._hierarchy.caches.items(), len(self._questions)
        return {name: ask_all(cache.address, self._order.sample(self._questions, count)) for name, cache in caches}

    def step(self):
        """Returns a line for each stale answer."""
        model, warm = self._model, self._ask_each()
        old = {question: self._truth.answer(*question) for question in self._questions}
        before = {zone: model.rrsets(zone) for zone in (ONE, TWO)}
        changes = [model.change() for _ in range(model.chance.choice([1, 1, 2, 3]))]
        zones = [zone for zone in before if before[zone] != model.rrsets(zone)]
        for zone in zones:
            _update(self._hierarchy.primary.port, zone, before[zone], model.rrsets(zone))
        earlier, self._truth = self._truth, self._read_truth()
        self._hierarchy.announce(zones)
        replies = self._ask_each()
        for name in replies:
            self._changed[name].update(one for one in old if old[one] is None or old[one] != self._truth.answer(*one))
        suspects = {name: self._faults(name, replies[name]) for name in replies}
        if any(suspects.values()):
            time.sleep(1.5)  # For the repeated flush.
        later = {name: self._faults(name, self._ask(name, suspects[name])) for name in suspects}
        return [
            f"{name}: {'lasting' if question in later[name] else 'passing'} {fault}: "
            f"{question[0]} {to_text(question[1])}: {_shown(replies[name][question])} after {changes}"
            for name in suspects
            for question, fault in self._cured_by_restart(name, suspects[name], warm[name]).items()
            if question in later[name] or not _may_pass(fault, replies[name][question], earlier)
        ]

    def _ask(self, name, questions):
        return ask_all(self._hierarchy.caches[name].address, list(questions), window=1)

    def _faults(self, name, replies):
        if name == PROXY:
            direct = ask_all(self._hierarchy.daemon.address, list(replies))
            found = {one: fault_of_proxy(wire, direct[one]) for one, wire in replies.items() if one[1] != ANY}
        else:
            found = {one: self._truth.fault(one, wire) for one, wire in replies.items()}
        for one, fault in found.items():
            if fault == "SERVFAIL" and name in THROUGH_RECURSOR and self._is_signed_chain_to_nothing(one):
                self.quirks.add(self._quirk(name, one))
        return {one: fault for one, fault in found.items() if fault and self._quirk(name, one) not in self.quirks}

    def _is_signed_chain_to_nothing(self, question):
        """The Recursor can fail at these, and no setting avoids it."""
        rcode, rrsets = self._truth.answer(question[0], A) or (0, {})
        return self._signed and rcode == dns.rcode.NXDOMAIN and len(rrsets) > 1

    def _quirk(self, name, question):
        return name, question, str(self._truth.answer(*question))

    def _cured_by_restart(self, name, faults, warm):
        if not faults:
            return {}
        self._hierarchy.restart(name)
        cold, changed = self._faults(name, self._ask(name, faults)), self._changed.pop(name)
        stale = {}
        for question, fault in faults.items():
            broke = fault == "SERVFAIL" and warm[question] and parse(warm[question]).rcode() != dns.rcode.SERVFAIL
            if question not in cold and (question in changed or broke or name == PROXY or "additional" in fault):
                stale[question] = fault
            else:
                self.quirks.add(self._quirk(name, question))
        for attempt in range(REPLAYS):
            for question in self._given_again(name, stale, names_last=attempt % 2 == 0) if stale else ():
                self.quirks.add(self._quirk(name, question))
                del stale[question]
        return stale

    def _given_again(self, name, faults, *, names_last):
        """The faults that a restarted cache repeats when it is asked everything in a new order."""
        self._hierarchy.restart(name)
        order, names = self._order.sample(self._questions, len(self._questions)), {owner for owner, _ in faults}
        order.sort(key=lambda one: (one[0] in names, one not in faults) if names_last else 0)
        replies = ask_all(self._hierarchy.caches[name].address, order)
        again = self._faults(name, {question: replies[question] for question in faults})
        return [question for question, fault in faults.items() if again.get(question) == fault]


def _may_pass(fault, wire, earlier):
    """Whether a fault that does not last is no sign of old data.

    dnsmasq can lose the NXDOMAIN at the end of current aliases. That is not old if the target was missing before too.
    """
    if fault == "NOERROR for NXDOMAIN" and (answer := parse(wire).answer) and answer[-1].rdtype == CNAME:
        before = earlier.raw.get((answer[-1][0].target, CNAME))
        return before is not None and parse(before).rcode() == dns.rcode.NXDOMAIN and not parse(before).answer
    return fault in ("SERVFAIL", "silence")


def _shown(wire):
    return wire and [rrset.to_text() for rrset in parse(wire).answer + parse(wire).additional]


def _update(port, zone, before, after):
    """Knot DNS ignores an alias that replaces signed data in one update, so those deletions go first."""
    differing = [key for key in sorted(before.keys() | after.keys()) if before.get(key) != after.get(key)]
    updates = [dns.update.UpdateMessage(zone)]
    for owner, rtype in filter(before.get, differing):
        updates[-1].delete(name_of(owner), rtype)
    if any(rtype in ("CNAME", "DNAME") for _, rtype in differing):
        updates.append(dns.update.UpdateMessage(zone))
    for owner, rtype in filter(after.get, differing):
        ttl, data = after[owner, rtype]
        updates[-1].add(name_of(owner), ttl, *(dns.rdata.from_text("IN", rtype, text) for text in sorted(data)))
    for update in updates:
        assert not update.update or dns.query.tcp(update, HOST, port=port, timeout=20).rcode() == 0
