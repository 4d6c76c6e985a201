"""`secondaryd restart`: the running main process starts the installed version, and hands over to it.

    the predecessor                                   the successor
    starts it, with the lock and the sockets   ---->  loads the program and the configuration
    stops writing to the store                 <----  WantsStore
    Proceed                                    ---->  opens the store, and starts its resolver and workers
    stops taking queries                       <----  Answering
    Proceed                                    ---->  begins to refresh, flush and take commands
    finishes its connections, and leaves       <----  Started

Up to the second Proceed the predecessor can take everything back. The two are different releases, so `protocol`
may only gain fields that have defaults.
"""

__all__ = ["handover", "predecessor", "stand_in", "takeover"]
