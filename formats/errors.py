"""What the readers and writers raise."""


class FormatError(ValueError):
    """A file cannot be read or written. The message names the file and the cause."""
