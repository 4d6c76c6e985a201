"""Listeners, clients, TLS, access lists and rate limits. Knows nothing of zones."""
