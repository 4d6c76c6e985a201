"""A cache stays partial for as long as it may have old answers. All in virtual time."""

from contextlib import suppress

import trio


async def flush_in_part(rig, **settings):
    await rig.start("*.w TXT old", **settings)
    rig.a.narrow = True
    await rig.publish("*.w TXT new")
    await trio.sleep(5)


async def test_it_outlasts_a_restart_but_not_the_old_ttl(autojump_clock, rig):
    await flush_in_part(rig)
    await rig.crash()
    await rig.start()
    assert [each.partial_reason for each in (rig.status(), *await rig.originator.status())] == [
        "narrow",
        "narrow",
        None,
    ]
    await trio.sleep(86400)
    await rig.publish("*.w TXT new")
    await trio.sleep(5)
    assert (rig.status().partial, rig.rows("partial")) == (False, [])


async def test_it_outlasts_the_zone(autojump_clock, rig):
    await rig.start()
    rig.a.narrow = True
    await rig.remove()
    await trio.sleep(5)
    assert [each.partial_reason for each in await rig.originator.status()] == ["narrow", None]


async def test_it_holds_for_the_cache_in_front(autojump_clock, rig):
    await flush_in_part(rig, b='after = ["a"]')
    for status in rig.status("b"), (await rig.originator.status())[1]:
        assert (status.backlog, status.partial_reason) == (0, "it can fetch old answers again from a")


async def test_only_a_full_flush_of_the_zone_ends_it_early(autojump_clock, rig):
    await flush_in_part(rig)
    rig.a.narrow = False
    await rig.publish("*.w TXT new; www TXT x")
    await trio.sleep(5)
    assert rig.status().partial
    await rig.remove()
    await trio.sleep(5)
    assert ((await rig.originator.status())[0].partial, rig.rows("partial")) == (False, [])


async def test_it_outlasts_a_restart_even_if_its_commit_had_to_be_run_again(autojump_clock, rig):
    """The store runs a job again when its map has to grow, and when another job in the same commit fails."""
    await rig.start("*.w TXT old", caches="a")
    commit = rig.store.committer.commit

    def commit_at_second_try(job):
        with suppress(InterruptedError), rig.store.database.writing() as txn:
            job(txn)
            raise InterruptedError
        return commit(job)

    rig.store.committer.commit, rig.a.narrow = commit_at_second_try, True
    await rig.publish("*.w TXT new")
    await trio.sleep(1)
    await rig.crash()
    await rig.start(caches="a")
    assert (rig.status("a").backlog, rig.status("a").partial_reason) == (0, "narrow")
