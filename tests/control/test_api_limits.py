"""The API's limits on requests, on guesses at its token, and on commands that run at once."""

import pytest
import trio

from secondaryd.control.tokens import digests_of, read_tokens
from secondaryd.control.web import changing

TOKEN = b"t" * 32
RIGHT = b"Bearer " + TOKEN


class Stuck:
    """Handlers whose commands end when they are let go."""

    def __init__(self):
        self.go = trio.Event()

    async def carry_out(self, command):
        await self.go.wait()
        return True


@pytest.fixture
async def api(nursery):
    handlers = Stuck()
    routes = changing.CommandRoutes(handlers, nursery.start_soon)
    routes.token_digests = digests_of([TOKEN])
    return routes, handlers


def codes(routes, client, authorization, count):
    refusals = (routes.refusal(client, authorization) for _ in range(count))
    return [refusal.code if refusal else 200 for refusal in refusals]


async def test_an_address_that_guesses_is_held_up_even_with_the_right_token_and_others_are_not(autojump_clock, api):
    routes, _ = api
    burst = changing.GUESSES_PER_SECOND * changing.BURST_SECONDS
    assert codes(routes, "2001:db8::1", b"Bearer wrong", burst + 1) == [401] * burst + [429]
    assert codes(routes, "2001:db8::2", RIGHT, 1) == [429]
    assert codes(routes, "192.0.2.1", RIGHT, 1) == [200]
    await trio.sleep(1)
    assert codes(routes, "2001:db8::1", RIGHT, burst) == [200] * burst


async def test_requests_beyond_the_rate_are_told_when_to_come_back(autojump_clock, api):
    routes, _ = api
    burst = changing.REQUESTS_PER_SECOND * changing.BURST_SECONDS
    assert codes(routes, "192.0.2.1", RIGHT, burst + 1) == [200] * burst + [429]
    await trio.sleep(int(dict(routes.refusal("192.0.2.1", RIGHT).headers)["Retry-After"]))
    assert codes(routes, "192.0.2.1", RIGHT, 1) == [200]


async def test_commands_count_until_they_end_even_if_their_clients_have_left(autojump_clock, api):
    routes, handlers = api
    for _ in range(changing.MAX_RUNNING):
        assert codes(routes, "192.0.2.1", RIGHT, 1) == [200]
        with trio.move_on_after(1):
            await routes.respond("POST", "/api/drain", b"", "192.0.2.1")
    assert codes(routes, "192.0.2.2", RIGHT, 1) == [429]
    handlers.go.set()
    await trio.sleep(1)
    assert codes(routes, "192.0.2.2", RIGHT, 1) == [200]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_is_read_like_any_other_that_people_edit(tmp_path, encoding):
    (tmp_path / "tokens").write_text(f"{TOKEN.decode()}\r\n# The old one\r\nold\r\n", encoding)
    assert read_tokens(tmp_path / "tokens") == [TOKEN, b"old"]
