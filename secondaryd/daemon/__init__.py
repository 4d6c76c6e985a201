"""Builds the parts from the configuration and supervises the processes."""
