"""Where a worker process begins. Most of its start is spent on imports, so it makes those cheap."""

import gc

from secondaryd.runtime.deferred import deferring


def launch() -> None:
    gc.disable()  # What the imports make stays for good, so a search for garbage would find none.
    with deferring("copy", "inspect"):  # dataclasses imports them.
        from secondaryd.worker.main import main
    gc.freeze()
    gc.enable()
    main()
