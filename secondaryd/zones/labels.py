"""A zone's labels in the catalogs that secondaryd produces. They tell one owner's zone from another's. No I/O."""

from secondaryd.content.produced import Mark, label_after, label_for
from secondaryd.peers.faults import PeerFault
from secondaryd.wire.fleet import FleetOption, Listing
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable


def own_label(zones: ZoneTable, zone: ZoneState) -> bytes:
    """A member of another catalog gets a new label whenever it does there, so that a reset reaches every tier."""
    membership = zones.roster.members.get(zone.origin) if zone.catalog else None
    return label_after(zone.origin, membership.unique_id) if membership else label_for(zone.origin, zone.config.owner)


def listings_of(zones: ZoneTable, zone: ZoneState) -> tuple[Listing, ...]:
    """In the catalog that we have it from, and in the one that we list it in."""
    followed = _followed(zones, zone)
    found = (followed,) if followed else ()
    if catalog := zone.config.listed_in:
        return (*found, Listing.of(catalog, own_label(zones, zone)))
    return found


def require_same_owner(zones: ZoneTable, zone: ZoneState, theirs: FleetOption) -> None:
    """After a change of owner, one producer may have been told and another not. Raises PeerFault."""
    if theirs.listings and (ours := _followed(zones, zone)) and theirs.is_anothers(ours):
        raise PeerFault("it has the zone for another owner than our catalog does")


def _followed(zones: ZoneTable, zone: ZoneState) -> Listing | None:
    """Other catalogs need not have the same labels on every server."""
    membership = zones.roster.members.get(zone.origin) if zone.catalog else None
    catalog = zones.served.get(membership.catalog) if membership else None
    if membership and catalog and catalog.header and Mark.of(catalog.header.soa_record):
        return Listing.of(membership.catalog, membership.unique_id)
    return None
