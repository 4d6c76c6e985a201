"""Choosing other servers, asking them, and reading their replies."""
