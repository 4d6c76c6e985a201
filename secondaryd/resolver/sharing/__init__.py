"""Cache sharing among peers (draft-bortzmeyer-dnsop-poisonlicious-03), and the relay of EXPIRE to them."""

__all__ = ["receiver", "relay", "sender"]
