"""After random changes to a zone and a confirmed fan-out, every warm cache agrees with the primary."""
