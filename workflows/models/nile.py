"""The local level model: a level that wanders at random, measured with noise."""

from sysid_core import LinearMap, Model

local_level = Model(states=["volume"], dynamics=LinearMap(lambda p: [[1.0]]))
