"""Whether the hot modules are running compiled."""

from secondaryd.wire import name

COMPILED = not name.__file__.endswith(".py")
