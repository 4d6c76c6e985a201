from tests.zones.conftest import world as world
