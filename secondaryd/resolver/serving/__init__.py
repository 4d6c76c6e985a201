"""Questions from clients: listeners, responses, and the cache of finished responses."""
