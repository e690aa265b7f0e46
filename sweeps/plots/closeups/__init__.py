"""Figures of single realizations. Their numbers come from `sweeps.closeup`."""
