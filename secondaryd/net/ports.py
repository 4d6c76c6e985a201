"""Taking a UDP socket off its port. Python cannot do that, so this says no; `ports.pyx` does it."""


def give_up_port(fd: int) -> bool:
    """Whether the connected socket now has no port and nothing to read. Then `connect` gives it a new random port."""
    return False
