"""A zone's versions, each with the records that it changed. What one page reads of the journal is bounded."""

from collections.abc import Generator
from xml.etree.ElementTree import Element

from secondaryd.control.api import Controls
from secondaryd.control.web.layout import card, note, zone_url
from secondaryd.control.web.markup import element
from secondaryd.errors import SecondarydError
from secondaryd.report import changes
from secondaryd.report.advice import for_shell
from secondaryd.report.readable import moment, plural
from secondaryd.runtime.pace import Pace
from secondaryd.status import VersionInfo
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text

VERSIONS_A_PAGE = 10
RECORDS_IN_LIST, RECORDS_ALONE = 100, 5000
_BYTES_A_RECORD = 1000  # On average
_PRIVATE = (
    "Records are not shown, since this zone has allow_query or not everybody may transfer it. "
    "The setting http.show_private_records shows them."
)
_STATES = {"served": ("served", "ok"), "waiting": ("kept back", "warning")}


class HistoryView:
    """Without `shows_records`, the journal's records are never read."""

    def __init__(self, controls: Controls, zone: bytes, versions: list[VersionInfo], *, shows_records: bool) -> None:
        self._controls, self._zone, self._name = controls, zone, name_to_text(zone)
        self._versions, self._shows_records = versions, shows_records
        self._pace = Pace()

    async def listing(self, page: int) -> Element:
        """The newest first."""
        newest_first = range(len(self._versions))[::-1]
        items = [await self._item(index) for index in newest_first[(page - 1) * VERSIONS_A_PAGE :][:VERSIONS_A_PAGE]]
        neighbours = {"Newer": page - 1, "Older": page + 1}
        links = [
            element("a", label, id=label.lower(), href=f"{zone_url(self._name, page=number)}#history")
            for label, number in neighbours.items()
            if number == page - 1 > 0 or 0 < (number - 1) * VERSIONS_A_PAGE < len(self._versions)
        ]
        return card(
            "history",
            "History",
            element("nav", element("div", *links), class_="pager", aria_label="Pages") if links else None,
            *items,
            note(_PRIVATE) if not self._shows_records and len(self._versions) > 1 else None,
            aside=f"{plural(len(self._versions), 'version')} in the journal",
            is_empty=not self._versions,
        )

    async def change(self, step: str) -> Element:
        """One change on a page of its own. Raises SecondarydError."""
        index = next((at for at, version in enumerate(self._versions) if at and str(version.step) == step), None)
        if index is None:
            raise SecondarydError(f"the journal of {self._name} does not have that change; it may have been trimmed")
        before, after = self._versions[index - 1 : index + 1]
        shows_records = self._shows_records
        content = await self._difference(index, RECORDS_ALONE, signatures=True) if shows_records else note(_PRIVATE)
        if content is None:
            command = f"secondaryd diff {for_shell(self._name)} {before.serial} {after.serial}"
            content = note(
                "This change is too large for a page. It is shown by ", element("code", command, class_="command")
            )
        title = element("h1", changes.from_to(before.serial, after.serial).capitalize())
        summary = element("div", *_summary(after), class_="version")
        return element("section", title, summary, content, id="change", class_="card")

    async def _item(self, index: int) -> Element:
        version = self._versions[index]
        if not index or not self._shows_records:
            return element("div", *_summary(version), class_="version")
        difference = await self._difference(index, RECORDS_IN_LIST, signatures=False)
        words = "Open this large change" if difference is None else "Open this change, with any signatures"
        return element(
            "details",
            element("summary", *_summary(version), class_="version"),
            difference,
            note(element("a", words, href=zone_url(self._name, change=version.step))),
            id=f"change-{version.step}",
            open="" if index == len(self._versions) - 1 else None,
        )

    async def _difference(self, index: int, most: int, *, signatures: bool) -> Element | None:
        """None if it is too large."""
        try:
            records = await self._read(self._versions[index], most)
        except SecondarydError as error:
            return note(str(error))
        if records is None:
            return None
        found, rows = changes.between(self._versions, index - 1, index, lambda _: records), []
        for line in changes.lines(found, signatures=signatures):
            rows.append(_line(line))
            await self._pace.rest()
        return element("div", *rows, class_="diff")

    async def _read(self, version: VersionInfo, most: int) -> list[Record] | None:
        assert version.step is not None
        if (version.added or 0) + (version.removed or 0) > most:
            return None
        records, size, reader = list[Record](), 0, self._controls.journal_step(self._zone, version.step)
        try:
            for record in reader:
                records.append(record)
                size += len(record.rdata)
                if len(records) > most + 2 or size > most * _BYTES_A_RECORD:  # The counts leave out the two SOAs.
                    return None
                await self._pace.rest()
        finally:
            if isinstance(reader, Generator):
                reader.close()
        return records


def _summary(version: VersionInfo) -> list[Element]:
    label, tone = _STATES.get(version.state, (None, None))
    counts = None if version.added is None else f"{version.added:,} added, {version.removed or 0:,} removed"
    state = element("span", label, class_=f"state {tone}") if label else None
    return [
        element("span", element("b", f"serial {version.serial}"), " ", state),
        element("span", moment(version.time) if version.time else None),
        element("span", counts),
        element("span", version.source),
    ]


def _line(line: str) -> Element:
    if line.startswith(";"):
        return note(line.removeprefix("; ").partition(" (--")[0])
    owner, ttl, _, rtype, data = line[1:].split("\t", 4)
    fields = (element("span", text) for text in (line[0], owner, ttl, rtype, data))
    return element("ins" if line[0] == "+" else "del", *fields)
