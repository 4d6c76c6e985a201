"""DNS over QUIC (RFC 9250). All but `extra` need qh3, and are loaded only where a setting asks for QUIC."""

__all__ = ["extra", "gate", "session", "stream"]
