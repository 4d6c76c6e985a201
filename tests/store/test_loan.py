"""Writes that come while the store is lent to the successor in a restart."""

from contextlib import suppress

import pytest
import trio

from secondaryd.store.errors import StoreError
from tests.store.stores import open_store


@pytest.mark.parametrize("comes_back", [True, False])
async def test_a_write_waits_and_is_committed_only_if_the_store_comes_back(tmp_path, autojump_clock, comes_back):
    store, outcomes = open_store(tmp_path), []

    async def write():
        try:
            await store.write(lambda txn: txn.meta.put(b"note", b"written"))
            outcomes.append("committed")
        except StoreError:
            outcomes.append("refused")

    async with trio.open_nursery() as nursery:
        with suppress(TimeoutError):
            async with store.lent():
                nursery.start_soon(write)
                nursery.start_soon(write)
                await trio.sleep(60)
                assert not outcomes
                if comes_back:
                    raise TimeoutError
    assert outcomes == ["committed" if comes_back else "refused"] * 2
    with store.read() as txn:
        assert txn.meta.get(b"note") == (b"written" if comes_back else None)
    store.database.close()
