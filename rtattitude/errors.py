"""The one exception that users are meant to see."""


class InputError(ValueError):
    """A file, setting, packet or argument can't be used. The message names the cause."""
