"""The commands. They reach a running daemon only through the control socket or its HTTP API."""
