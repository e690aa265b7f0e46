"""The error that bad models and data raise."""


class ModelError(ValueError):
    """A model, or the data given to it, cannot be used. The message says what to change."""
