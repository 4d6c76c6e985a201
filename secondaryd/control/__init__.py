"""The commands, the control socket and the HTTP listener."""

__all__ = ["client", "commands", "handling", "protocol", "server", "web"]
