"""One module for each target, each with a class `Target`. See `tests.fuzz.base`."""
