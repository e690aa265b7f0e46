"""What a study computes: simulate, infer, run the baselines, score. No Dask and no store here."""

from sweeps.experiment.block import compute_block
from sweeps.experiment.layout import Layout, Variable, describe
from sweeps.experiment.methods import baseline_methods, bayes_methods

__all__ = ["Layout", "Variable", "baseline_methods", "bayes_methods", "compute_block", "describe"]
