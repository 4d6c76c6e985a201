from secondaryd.log import LogEntry
from secondaryd.report.zone_events import ZONES, ZoneEvents
from secondaryd.status import ZONE_EVENTS


def test_a_zone_keeps_its_last_lines_and_routine_does_not_push_out_trouble():
    events = ZoneEvents()
    for number in range(50):
        events.note(LogEntry(number, "warning" if number == 45 else "info", "something", {"zone": "bad."}))
    for number in range(ZONES + 1):
        events.note(LogEntry(0, "info", "zone transferred", {"zone": f"z{number}."}))
    assert [entry.time for entry in events.of("bad.")] == list(range(50 - ZONE_EVENTS, 50))
    assert [len(events.of(name)) for name in ("z0.", "z1.", f"z{ZONES}.")] == [0, 1, 1]
