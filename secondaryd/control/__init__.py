"""The commands, the control socket and the HTTP listener."""

__all__ = ["additions", "api", "client", "commands", "handling", "paths", "protocol", "server", "tokens", "web"]
