import pickle
from dataclasses import FrozenInstanceError, replace

import pytest

from secondaryd.config.keys import KeySettings
from secondaryd.config.remotes import Remote
from secondaryd.config.schema import Limits, Log
from secondaryd.config.setting import settings_of
from secondaryd.config.zones import Zone
from secondaryd.net.address import Endpoint

ADDRESS = Endpoint("192.0.2.1", 53)


def test_a_section_is_a_value():
    remote = Remote("a", ADDRESS, tls=True)
    same = Remote(address=ADDRESS, name="a", tls=True)
    assert remote == same == pickle.loads(pickle.dumps(remote))
    assert len({remote, same, replace(remote, tls=False)}) == 2
    assert Log() != Limits() and Log() != ("text", "info")
    assert repr(Log(level="debug")) == "Log(format='text', level='debug')"


def test_a_section_cannot_be_changed():
    with pytest.raises(FrozenInstanceError):
        Log().level = "debug"
    with pytest.raises(FrozenInstanceError):
        del Log().level


def test_each_section_has_tables_of_its_own_which_count_for_equality():
    assert Zone().groups == {} and Zone().groups is not Zone().groups
    grouped = Zone(groups={"a": Zone()})
    assert grouped != Zone() and hash(grouped) == hash(Zone())


def test_a_section_does_not_show_a_secret():
    values = dict.fromkeys(["name", *settings_of(KeySettings)], "shown") | {"secret": "hidden"}
    assert "hidden" not in repr(KeySettings(**values))


@pytest.mark.parametrize(
    ("in_order", "by_name"),
    [(["a"], {}), (["a", ADDRESS], {"name": "b"}), (["a", ADDRESS], {"port": 53}), ([None] * 99, {})],
)
def test_a_field_that_is_missing_repeated_or_unknown_is_refused(in_order, by_name):
    with pytest.raises(TypeError):
        Remote(*in_order, **by_name)
