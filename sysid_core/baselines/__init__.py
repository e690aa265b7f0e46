"""The methods that the Bayesian estimates are compared with."""

from sysid_core.baselines.dmd import delay_embed, dmd, total_dmd
from sysid_core.baselines.trajectory import trajectory_fit

__all__ = ["delay_embed", "dmd", "total_dmd", "trajectory_fit"]
