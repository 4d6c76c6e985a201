"""From the zones in a command to what is stored of them. No I/O."""

from secondaryd.config.keys import key_from
from secondaryd.control.commands import MAX_TEXT, ZoneTerms, is_short_text
from secondaryd.errors import BadField, naming
from secondaryd.runtime.pace import Pace
from secondaryd.store.tables import Addition
from secondaryd.wire.text import name_from_text, name_to_text


async def additions_for(zones: dict[str, ZoneTerms]) -> dict[bytes, Addition]:
    """Raises BadField."""
    found: dict[bytes, Addition] = {}
    pace = Pace()
    for name, terms in zones.items():
        with naming("name"):
            origin = name_from_text(name).lower()
        if origin in found:
            raise BadField("name", f"{name_to_text(origin)} is given twice")
        try:
            found[origin] = _addition(terms)
        except BadField as error:
            raise BadField(error.field, f"cannot add {name_to_text(origin)}: {error}") from None
        await pace.rest()
    return found


def _addition(terms: ZoneTerms) -> Addition:
    texts = [("owner", terms.owner), ("template", terms.template), *(("primaries", one) for one in terms.primaries)]
    for field, text in texts:
        if text is not None and not is_short_text(text):
            raise BadField(field, f"{field} must be 1 to {MAX_TEXT} printable characters")
    key = key_from(terms.key.name, terms.key.algorithm, terms.key.secret) if terms.key else None
    return Addition(terms.primaries, terms.template, terms.owner, key)
