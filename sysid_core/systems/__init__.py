"""The built-in true systems. A new one is a function that returns a `System`, listed here."""

from collections.abc import Callable

from sysid_core.systems.pendulum import linear_pendulum, nonlinear_pendulum
from sysid_core.systems.system import System

SYSTEMS: dict[str, Callable[[], System]] = {
    "linear-pendulum": linear_pendulum,
    "nonlinear-pendulum": nonlinear_pendulum,
}

__all__ = ["SYSTEMS", "System"]
