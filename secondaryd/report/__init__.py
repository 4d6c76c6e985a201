"""How things stand, for people: health, wording, the census of zones, changes and graphs."""

__all__ = [
    "activity",
    "advice",
    "census",
    "changes",
    "figures",
    "graph",
    "health",
    "overview",
    "primaries",
    "readable",
    "selection",
    "wording",
    "zone_events",
]
