"""Fleets of real daemons in virtual time, under the rules of rollback, expiry and flushing."""
