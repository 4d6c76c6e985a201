"""The [xdp] table."""

from secondaryd.config.setting import GivenNames, Location, Section, section, setting
from secondaryd.config.values import Flag, ListOf, Text

_LONGEST_NAME = 15


@section
class Xdp(Section):
    """[XDP](operating.md#xdp) takes UDP queries past the kernel's network stack. It is off without this table."""

    interfaces: tuple[str, ...] = setting(
        ListOf(Text(_LONGEST_NAME)), "The network interfaces on which to take queries for `server.listen`."
    )
    required: bool = setting(
        Flag(), "Whether a start or a reload fails if XDP cannot be had. Otherwise the sockets answer.", False
    )
    route_check: bool = setting(
        Flag(),
        "Whether to look up the route to each client, instead of replying to the Ethernet address that sent the "
        "query. A query whose reply must leave through another interface then goes to the sockets.",
        False,
    )
    zero_copy: bool = setting(Flag(), "Whether a driver that can do so may put frames straight in our memory.", False)

    def validate(self, location: Location, given: GivenNames) -> "Xdp":
        if not self.interfaces:
            location.report("name at least one interface, or remove the table", "interfaces")
        return self
