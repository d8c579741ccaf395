"""Errors whose message is all that a user needs: the command line prints them without a traceback."""


class SomtabError(Exception):
    """A failure whose message names the cause and the way out."""


class InputError(SomtabError, ValueError):
    """A recipe, an argument, a table or a file that cannot be used as given."""
