"""Accept connections up to a bound, so that no client and no fault in serving one reaches the daemon."""

import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from secondaryd import log
from secondaryd.errors import reason

Handler = Callable[[trio.SocketStream], Awaitable[None]]


async def serve_connections(listening: socket.socket, handler: Handler, slots: trio.Semaphore, refusal: bytes) -> None:
    """Run `handler` for each connection that finds a free slot, and send the others `refusal`."""
    with trio.socket.from_stdlib_socket(listening) as listener:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    connection, _ = await listener.accept()
                except OSError as error:  # Out of descriptors, most likely: that passes.
                    log.warning("cannot accept a control connection", error=reason(error))
                    await trio.sleep(1)
                    continue
                if slots.value:
                    slots.acquire_nowait()
                    nursery.start_soon(_serve, connection, handler, slots)
                else:
                    with connection, suppress(OSError), trio.move_on_after(0.1):
                        await connection.send(refusal)


async def _serve(connection: trio.socket.SocketType, handler: Handler, slots: trio.Semaphore) -> None:
    try:
        with connection:
            await handler(trio.SocketStream(connection))
    except (trio.BrokenResourceError, trio.TooSlowError):
        return
    except Exception:
        log.bug("control connection")
    finally:
        slots.release()
