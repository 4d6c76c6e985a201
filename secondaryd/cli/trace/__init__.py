"""`secondaryd trace`: is a change live everywhere?"""

__all__ = ["command"]
