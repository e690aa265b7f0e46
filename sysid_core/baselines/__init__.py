"""The methods that the Bayesian estimates are compared with."""

from sysid_core.baselines.dmd import dmd, total_dmd

__all__ = ["dmd", "total_dmd"]
