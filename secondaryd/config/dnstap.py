"""The [dnstap] table."""

import os
from pathlib import Path

from secondaryd.config.setting import GivenNames, Location, Section, section, setting
from secondaryd.config.values import GB, MB, TB, AnyPath, Flag, Size

_LONGEST_SOCKET_PATH = 107


@section
class Dnstap(Section):
    """dnstap copies queries and responses to a `socket` or a `file`. It is off without this table."""

    socket: Path | None = setting(AnyPath(), "The Unix socket on which a collector listens.", None)
    file: Path | None = setting(
        AnyPath(), "The file to write. The previous file is kept, with `.1` added to its name.", None
    )
    max_file_size: int = setting(Size(MB, TB), "A new file is begun when the present one reaches this size.", GB)
    queries: bool = setting(Flag(), "Whether to include queries.", True)
    responses: bool = setting(Flag(), "Whether to include responses.", True)
    resolver: bool = setting(Flag(), "Whether to include the traffic between the resolver and its clients.", False)

    @property
    def path(self) -> Path:
        path = self.socket or self.file
        assert path
        return path

    def validate(self, location: Location, given: GivenNames) -> "Dnstap":
        if ("socket" in given) == ("file" in given):
            location.report('give "socket" or "file"' + ", not both" * ("file" in given))
        elif "socket" in given:
            location.only_with(given, '"file"', "max_file_size")
        if self.socket and len(os.fsencode(self.socket)) > _LONGEST_SOCKET_PATH:
            location.report(f"a socket's whole path can have at most {_LONGEST_SOCKET_PATH} bytes", "socket")
        if not (self.queries or self.responses):
            location.report('with neither "queries" nor "responses" nothing is written; remove the table')
        return self
