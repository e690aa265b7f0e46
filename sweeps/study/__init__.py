"""Study files: what to compute, validated before any work starts."""

from sweeps.study.schema import Study

__all__ = ["Study"]
