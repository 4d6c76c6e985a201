"""What a configuration asks of the daemon. A start needs this before the event loop is loaded."""

from collections.abc import Callable
from typing import NamedTuple

from secondaryd.config.schema import Config
from secondaryd.store.committer import Committer
from secondaryd.store.database import Txn
from secondaryd.transfer.added_list import ZoneList, with_added
from secondaryd.transfer.membership import Reconciled, reconcile


class Plan(NamedTuple):
    config: Config
    listed: ZoneList
    reconciled: Reconciled | None = None


def plan_reload(config: Config, txn: Txn, is_served: Callable[[bytes], bool]) -> Plan:
    listed = with_added(config, txn)
    listed.require_usable(is_served)
    return Plan(config, listed)


def plan_start(config: Config, committer: Committer, *, takes_over: bool = False) -> Plan:
    """The list of zones is stored at once, so that workers can answer while the rest of the daemon loads."""

    def store(txn: Txn) -> Plan:
        now = committer.clock.now()
        plan = plan_reload(config, txn, lambda origin: takes_over and txn.zones.get(origin) is not None)
        reconciled = reconcile(txn, plan.listed.zones, now)
        for origin in reconciled.returned if config.caches else ():
            from secondaryd.fanout.queueing import queue_zone

            queue_zone(txn, config.caches, plan.listed.zones[origin], origin, now)
        return plan._replace(reconciled=reconciled)

    return committer.commit(store)
