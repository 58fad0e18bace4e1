"""The errors that jaxcal raises on purpose."""


class InputError(ValueError):
    """A file, array or option cannot be used. The message is one line: the cause, then the remedy."""
