"""The errors that users see."""


class InputError(Exception):
    """The input cannot be used. The message names the cause and the remedy."""


class ServiceError(Exception):
    """A server, a worker or the network failed, through no fault of the input. Trying again may help."""
