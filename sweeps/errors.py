"""The error that is shown to users as one message, without a traceback."""


class SweepError(Exception):
    """A problem that the user can mend. The message names the cause and the fix."""
