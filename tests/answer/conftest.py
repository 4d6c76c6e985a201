import pytest

from tests.store.stores import load, open_store, records_of, wire

APEX = "@ SOA ns admin 7 3600 600 86400 300\n@ NS ns\nns A 192.0.2.53\n"


@pytest.fixture
async def serve(tmp_path):
    """Put a zone in one store, and return the store."""
    store = open_store(tmp_path)

    async def serve(text, origin="example.", apex=APEX, **options):
        await load(store, wire(origin), records_of(origin, apex + text), **options)
        return store

    yield serve
    store.database.close()
