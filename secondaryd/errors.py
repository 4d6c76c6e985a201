"""The root of the errors that are meant for the operator."""


class SecondarydError(Exception):
    """A failure whose text names the cause, and is shown as it is, without a traceback."""


def reason(error: OSError) -> str:
    """An operating-system error in plain words, such as "connection refused"."""
    cause = error.__cause__
    if error.errno is None and isinstance(cause, OSError):
        return reason(cause)
    text = error.strerror or str(error) or type(error).__name__
    return text[0].lower() + text[1:] if text[1:2].islower() else text
