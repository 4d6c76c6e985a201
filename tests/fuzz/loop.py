"""One trio loop in virtual time, which lasts as long as its target and runs only when it is asked to."""

import queue

import outcome
import trio
import trio.testing


class Loop:
    """A fuzzer calls us, so trio runs as a guest. Between calls its clock can be read, and its tasks stand still.

    Tasks in `nursery` outlast each call. If one of them raises, the loop `has_ended`.
    """

    def __init__(self):
        self._ticks = queue.SimpleQueue()
        self._endings = []
        self.nursery = None
        trio.lowlevel.start_guest_run(
            self._main,
            run_sync_soon_threadsafe=self._ticks.put,
            done_callback=self._endings.append,
            host_uses_signal_set_wakeup_fd=True,
            clock=trio.testing.MockClock(autojump_threshold=0),
        )
        self._tick_until(lambda: self.nursery)

    @property
    def has_ended(self):
        return bool(self._endings)

    def run(self, function, *arguments):
        outcomes = []

        async def call():
            outcomes.append(await outcome.acapture(function, *arguments))

        self.nursery.start_soon(call)
        self._tick_until(lambda: outcomes and not self.nursery.cancel_scope.cancel_called)
        return outcomes[0].unwrap()

    def close(self):
        if not self.has_ended:
            self.nursery.cancel_scope.cancel()
            self._tick_until(lambda: False)

    async def _main(self):
        async with trio.open_nursery() as self.nursery:
            await trio.sleep_forever()

    def _tick_until(self, is_done):
        while not is_done():
            self._ticks.get()()
            if self.has_ended:
                self._endings[0].unwrap()
                return
