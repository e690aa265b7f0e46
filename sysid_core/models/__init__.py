"""The built-in generic models. A new one is a function of the states' names, listed here."""

from collections.abc import Callable

from sysid_core.model import Model
from sysid_core.models.linear import linear

MODELS: dict[str, Callable[..., Model]] = {"linear": linear}

__all__ = ["MODELS", "linear"]
