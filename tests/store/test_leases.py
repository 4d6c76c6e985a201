import random

from secondaryd.store import leases


def test_it_holds_what_a_dict_would_through_many_rebuildings():
    rng, table, model = random.Random(1), leases.Leases(), {}
    for version in range(1, 6000):
        model[version] = 1000.0 + version
        assert table.grant(version, model[version])
        if rng.random() < 0.7:
            table.end(ended := rng.randint(1, version))
            model[ended] = 0.0
        asked = rng.randint(1, version + 5)
        assert table.deadline_of(asked) == model.get(asked, 0.0)
    assert all(table.deadline_of(version) == deadline for version, deadline in model.items())
