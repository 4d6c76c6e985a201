"""A question and a snapshot in, response bytes out. No I/O."""
