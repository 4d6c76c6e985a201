"""What `import` does not understand. If that may limit access, the zones that it concerns are closed."""

import re
from collections.abc import Collection, Iterable

from secondaryd.config.braces import Statement
from secondaryd.migrate.plan import ImportPlan, Settings

_OF_ACCESS = re.compile(
    r"allow\w*|deny|denied|acls?|access|block\w*|blackhole|match|permit\w*|restrict\w*|refuse|reject|only|auth"
    r"|authori[sz]\w+|private|hidden|require|provide|cert|template|view|plugin"
)


def may_limit_access(statements: Iterable[Statement], known: Collection[str]) -> list[Statement]:
    """Those that go by such a name. `known` has the keywords that are converted, and those that are harmless."""
    return [
        one for one in statements if one.keyword not in known and any(map(_OF_ACCESS.fullmatch, one.keyword.split("-")))
    ]


def closed_by(plan: ImportPlan, statements: Collection[Statement]) -> Settings:
    """The settings that close a zone, if there are any such statements."""
    for one in statements:
        what = " ".join(one.words[:2]) if one.keyword in ("include", "module", "global-module") else one.keyword
        plan.note(
            one, f"closed to queries and transfers: each zone under {what}, which may limit access in unknown ways"
        )
    return {"allow_query": [], "allow_transfer": [], "forward_updates": []} if statements else {}
