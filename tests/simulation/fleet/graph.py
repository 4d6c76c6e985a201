"""A random fleet: who transfers from whom, who follows whom, and each server's configuration."""

import json
from dataclasses import dataclass, field

from tests.simulation.world import ZONE

PRIMARY = "10.9.0.1"
REFRESH, RETRY = 60, 10
SIZES = (2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5, 5, 6, 8)
MOST = 50


@dataclass(eq=False)
class Member:
    """One server. One that `is_old` knows neither digests nor words. `skew` is how wrong its wall clock is."""

    number: int
    is_old: bool
    skew: float
    journal: str
    has_primary: bool = False
    upstream: list = field(default_factory=list)
    followed: list = field(default_factory=list)
    notified: list = field(default_factory=list)
    has_cache: bool = False
    siblings: list = field(default_factory=list)  # Its cache fetches from these too.

    @property
    def name(self):
        return f"ns{self.number}"

    @property
    def ip(self):
        return f"10.0.0.{self.number + 1}"

    @property
    def cache_ip(self):
        return f"10.1.0.{self.number + 1}"

    def __repr__(self):
        return self.name

    def describe(self):
        sources = ["the primary"] * self.has_primary + self.upstream
        cache = f"cache of {self.siblings}" if self.has_cache else ""
        return self, "old" * self.is_old, "from", sources, "follows", self.followed, "notifies", self.notified, cache

    def leaders(self):
        """The servers whose word reaches this one, itself among them."""
        found = [self]
        for member in found:
            found += [other for other in member.followed if other not in found]
        return found

    def config(self):
        text = f'[server]\nidentity = "{self.name}"\n[keys.fleet]\nsecret = "{"QUJD" * 11}"\n'
        for other in dict.fromkeys(self.upstream + self.notified + self.siblings):
            text += f'[remotes.{other.name}]\naddress = "{other.ip}"\n'
            text += 'key = "fleet"\n' * (not self.is_old and not other.is_old)
            text += "follow_rollback = true\n" * (other in self.followed)
        settings = {
            "primaries": [PRIMARY] * self.has_primary + [other.name for other in self.upstream],
            "notify": [other.name for other in self.notified],
            "allow_transfer": ["10.0.0.0/24"],
            "journal_size": self.journal,
        }
        if self.has_cache:
            text += f'[caches.it]\naddress = "{self.cache_ip}"\n'
            settings |= {"caches": ["it"], "wait_for": [other.name for other in self.siblings], "wait_limit": "5s"}
        lines = "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items() if value != [])
        return f'{text}[zones."{ZONE}"]\n{lines}'


def random_fleet(rng):
    count = rng.randint(9, MOST) if rng.random() < 0.02 else rng.choice(SIZES)
    members = [_random_member(number, rng) for number in range(count)]
    for at, member in enumerate(members):
        member.has_primary = at == 0 or rng.random() < (0.7 if at == 1 else 0.15)
        if at and (not member.has_primary or rng.random() < 0.8):
            for other in rng.sample(members[:at], min(at, rng.randint(1, 2))):
                _link(other, member, rng)
                if rng.random() < (0.8 if member.has_primary else 0.2):
                    _link(member, other, rng)
    for member in members:
        member.has_cache = not member.is_old and rng.random() < 0.4
        mutual = [other for other in member.followed if member in other.followed]
        member.siblings = mutual[: 2 * member.has_cache]
    return members


def _random_member(number, rng):
    skew = rng.choice((0, 0, 0, 2, -3600, 86400 * 400))
    return Member(number, number > 0 and rng.random() < 0.12, skew, rng.choice(("1MB", "1MB", "1MB", 0)))


def _link(source, member, rng):
    member.upstream.append(source)
    if not (source.is_old or member.is_old) and rng.random() < 0.88:
        member.followed.append(source)
    if rng.random() < 0.85:
        source.notified.append(member)
