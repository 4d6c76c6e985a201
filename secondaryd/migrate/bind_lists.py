"""BIND's address match lists and lists of servers."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from secondaryd.config.braces import Statement
from secondaryd.config.problems import quoted
from secondaryd.migrate.clients import EVERYBODY, NOBODY, Clients, first_match
from secondaryd.migrate.files import every, last
from secondaryd.migrate.plan import ImportPlan, Settings
from secondaryd.net.address import Endpoint, parse_endpoint, parse_host

PRIMARIES = ("primaries", "masters")
SERVER_LISTS = (*PRIMARIES, "remote-servers")
SOURCES = {kind: (f"{kind}-source", f"{kind}-source-v6") for kind in ("transfer", "notify")}
MAX_DEPTH = 16
_LOOPBACK = Clients.at("127.0.0.1") | Clients.at("::1")
_TLS_FILES = {"ca-file": "tls_ca", "cert-file": "tls_cert", "key-file": "tls_key"}


def by_name(statements: list[Statement], *keywords: str) -> dict[str, Statement]:
    return {one.words[1].lower(): one for one in every(statements, *keywords) if len(one.words) > 1}


def rndc_only_keys(top: list[Statement]) -> set[str]:
    """The keys of the control channel that nothing else names. BIND takes the one in rndc.key without being told.

    Any other key is wanted even if nothing names it, since a client that is allowed by its address may sign with it.
    """
    default = [key.words[1] for key in by_name(top, "key").values() if Path(key.file).name == "rndc.key"]
    for_rndc = {*map(_key_name, default), *_names_in(every(top, "controls"))}
    return for_rndc - set(_names_in(one for one in top if one.keyword not in ("controls", "key")))


def _names_in(statements: Iterable[Statement]) -> Iterator[str]:
    for statement in statements:
        yield from map(_key_name, statement.words)
        yield from _names_in(statement.block or ())


def _key_name(word: str) -> str:
    return word.lower().rstrip(".")


class BindLists:
    """Resolves the named lists of one view. Methods raise ValueError."""

    def __init__(
        self, statements: list[Statement], plan: ImportPlan, directory: Path, options: list[Statement]
    ) -> None:
        self._keys = {_key_name(name): key for name, key in by_name(statements, "key").items()}
        self._plan = plan
        self._directory = directory
        self._port = last(options, "port") or "53"
        self._tls_port = last(options, "tls-port") or "853"
        self._acls, self._tls = by_name(statements, "acl"), by_name(statements, "tls")
        self._lists, self._servers = by_name(statements, *SERVER_LISTS), by_name(statements, "server")
        self._merged: dict[int, set[Clients]] = {}
        self._matched: dict[tuple[int, bool], Clients] = {}

    def import_keys(self, unwanted: Collection[str]) -> None:
        """Call it first, for a view that is taken. It also notes what is lost of `server` and `tls` statements."""
        plan = self._plan
        for name, key in self._keys.items():
            with plan.attempt(key, f"key {quoted(name)}"):
                if name in unwanted:
                    raise ValueError("only rndc uses it")
                plan.add_key(name, key.value("algorithm"), key.value("secret"))
        for server in self._servers.values():
            plan.leave_out(server.block or (), ["keys", *SOURCES["transfer"], *SOURCES["notify"]], "server")
        for tls in self._tls.values():
            plan.leave_out(tls.block or (), [*_TLS_FILES, "remote-hostname", "hostname"], "tls")

    def clients(self, statement: Statement, allows: bool = True, depth: int = 0) -> Clients:
        """Whom a list matches. `allows` says whether a match grants access, so that unknowns can err to refusal."""
        if depth > MAX_DEPTH:
            raise ValueError("an acl contains itself")
        if (id(statement), allows) not in self._matched:
            entries: list[tuple[bool, Clients]] = []
            as_written: list[tuple[bool, Clients]] = []
            overturned: set[Clients] = set()
            for element in reversed(statement.block or []):
                is_positive, prefixes = _is_positive(element), self._merged_prefixes(element, depth)
                entries.append((is_positive, self._element(element, allows == is_positive, depth)))
                as_written.append(entries[-1])
                entries += [(False, prefix) for prefix in prefixes & overturned]
                if not is_positive and self._inner_list(element):
                    overturned |= prefixes
            fewer = first_match(reversed(entries))
            more = first_match(reversed(as_written))
            if not (more - fewer).is_empty():
                self._plan.note(
                    statement, "versions of BIND differ on a prefix that a list repeats; it became narrower"
                )
            self._matched[id(statement), allows] = fewer if allows else more
        return self._matched[id(statement), allows]

    def _inner_list(self, element: Statement) -> Statement | None:
        word = " ".join(word for word in element.words if word != "!").lower()
        return self._acls.get(word) if word else element

    def _merged_prefixes(self, element: Statement, depth: int) -> set[Clients]:
        """The prefixes that BIND puts in one table for an element and its neighbours.

        It merges in a list that has no negation. If that list is negated, BIND 9.18 then denies each of its prefixes
        even where an earlier element allowed the very same one. Later versions do not.
        """
        word = element.words[-1].lower() if element.words and "key" not in element.words else ""
        if (inner := self._inner_list(element)) and depth < MAX_DEPTH:
            members = inner.block or []
            if all(_is_positive(one) and one.words[:1] != ["!"] for one in members):
                if id(inner) not in self._merged:
                    self._merged[id(inner)] = {
                        one for each in members for one in self._merged_prefixes(each, depth + 1)
                    }
                return self._merged[id(inner)]
        elif word in ("any", "none"):
            return {Clients.at("0.0.0.0/0"), Clients.at("::/0")}
        elif word[:1].isdigit() or ":" in word:
            return {Clients.at(word)}
        return set()

    def _element(self, element: Statement, allows: bool, depth: int) -> Clients:
        match [word.lower() for word in element.words if word != "!"]:
            case []:
                return self.clients(element, allows, depth + 1)
            case ["any" | "none"]:
                return EVERYBODY
            case ["key", name]:
                return Clients.with_key(self._plan.key(name)) if self._is_ours(name) else NOBODY
            case [name] if name in self._acls:
                return self.clients(self._acls[name], allows, depth + 1)
            case ["localhost"] if allows:
                self._plan.note(
                    element, "localhost became 127.0.0.1 and ::1; to BIND it is all this machine's addresses"
                )
                return _LOOPBACK
            case [("localhost" | "localnets" | "geoip") as word, *_]:
                self._plan.note(element, f"left out: {word}, so this access list became narrower")
                return NOBODY if allows else EVERYBODY
            case ["include", _]:
                raise ValueError("it includes a file that is missing")
            case [word] if word[:1].isdigit() or ":" in word:
                return Clients.at(word)
            case words:
                raise ValueError(f"there is no acl {quoted(words[0])}")

    def _is_ours(self, name: str) -> bool:
        """Another view may have a key of the same name. Nobody can sign to us with one that was left out."""
        key = self._keys.get(_key_name(name))
        return key is not None and self._plan.has_key(name, key.value("algorithm"), key.value("secret"))

    def single_hosts(self, statement: Statement, depth: int = 0) -> Iterator[str]:
        """The addresses that a list names one by one, whether it allows them or not."""
        for element in statement.block or () if depth <= MAX_DEPTH else ():
            word = "".join(word for word in element.words[:2] if word != "!").lower()
            if not word or word in self._acls:
                yield from self.single_hosts(self._acls.get(word, element), depth + 1)
            elif word == "localhost":
                yield from _LOOPBACK.prefixes()
            elif word[:1].isdigit() or ":" in word:
                yield from (host for host in Clients.at(word).prefixes() if "/" not in host)

    def usual_port(self, *, is_tls: bool) -> str:
        return self._tls_port if is_tls else self._port

    def covers_listeners(self, statement: Statement) -> bool:
        """Whether a list of the server's own addresses has every one that we listen on."""
        return all(map(self.clients(statement).covers, self._plan.listening("listen", "listen_tls")))

    def servers(self, statement: Statement, kind: str, scope: dict[str, Statement]) -> list[str]:
        """How we refer to each. `kind` is one of SOURCES, and `scope` is what holds for the zone."""
        found = []
        for words in self._flattened(statement, {}, 0):
            with self._plan.attempt(statement, f"the server {words['host']}"):
                found.append(self._remote(statement, words, kind, scope))
        return found

    def _remote(self, where: Statement, words: dict[str, str], kind: str, scope: dict[str, Statement]) -> str:
        tls = self._tls_settings(where, words.get("tls"))
        address = parse_endpoint(
            f"{parse_host(words['host'])}@{words.get('port') or self.usual_port(is_tls=bool(tls))}"
        )
        server = self._server_for(address)
        keys = [word for one in every(server, "keys") for word in one.words[1:] + [k.keyword for k in one.block or ()]]
        key = words.get("key") or next(iter(keys), None)
        sources = [where._replace(words=[name, words[name]]) for name in ("source", "source-v6") if name in words]
        sources += every(server, *SOURCES[kind]) + [scope[name] for name in SOURCES[kind] if name in scope]
        source = self._plan.source(address, sources)
        if key and not self._is_ours(key):
            raise ValueError(f"the key {quoted(key)} is missing or was left out")
        return self._plan.remote(address, key=key and self._plan.key(key), source=source, **tls)

    def _flattened(self, statement: Statement, outer: dict[str, str], depth: int) -> Iterator[dict[str, str]]:
        if depth > MAX_DEPTH:
            raise ValueError("a list of servers contains itself")
        outer = outer | _options(statement)
        for element in statement.block or ():
            if element.keyword in self._lists:
                yield from self._flattened(self._lists[element.keyword], outer | _options(element), depth + 1)
            else:
                yield outer | _options(element) | {"host": element.keyword}

    def _server_for(self, address: Endpoint) -> list[Statement]:
        """What is in the `server` statement with the longest prefix."""
        for prefix in sorted(self._servers, key=lambda text: -int(text.partition("/")[2] or 128)):
            if Clients.at(prefix) & Clients.at(address.host) != NOBODY:
                return self._servers[prefix].block or []
        return []

    def _tls_settings(self, where: Statement, name: str | None) -> Settings:
        if name is None or name.lower() == "none":
            return {}
        block = self._tls.get(name.lower(), Statement([], [], 0))
        settings: Settings = {"tls": True, "tls_name": block.value("remote-hostname") or block.value("hostname")}
        if not (settings["tls_name"] or block.value("ca-file")):
            self._plan.note(where, "BIND did not check this primary's certificate; we do, so set tls_ca and tls_name")
        return settings | self.tls_files(name)

    def tls_files(self, name: str) -> Settings:
        block = self._tls.get(name.lower(), Statement([], [], 0))
        return {ours: self._directory / file for theirs, ours in _TLS_FILES.items() if (file := block.value(theirs))}


def require_known_words(statement: Statement, *known: str) -> None:
    """Of the pairs before its braces, such as `port 53`. Raises ValueError."""
    for word in statement.words[1::2]:
        if word.lower() not in known:
            raise ValueError(f"{word} in {statement.keyword} is not understood")


def _is_positive(element: Statement) -> bool:
    """To BIND, `none` is `!any`: it ends the list for everybody."""
    words = [word.lower() for word in element.words]
    return (words[:1] == ["!"]) == (words[-1:] == ["none"] and "key" not in words)


def _options(statement: Statement) -> dict[str, str]:
    rest = statement._replace(words=statement.words[1:])
    return {name: value for name in ("port", "key", "tls", "source", "source-v6") if (value := rest.after(name))}
