"""The receiving end of EXPIRE messages. It touches no socket."""
