"""The built-in generic models. A new one is a function of the states' names, listed here."""

from collections.abc import Callable

from sysid_core.model import Model
from sysid_core.models.linear import linear
from sysid_core.models.polynomial import polynomial

MODELS: dict[str, Callable[..., Model]] = {"linear": linear, "polynomial": polynomial}

__all__ = ["MODELS", "linear", "polynomial"]
