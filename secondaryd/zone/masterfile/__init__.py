"""Zone files (RFC 1035 §5), in and out."""
