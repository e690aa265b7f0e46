"""Markov chain Monte Carlo across lanes.

An algorithm is a pure `step` for one lane and a `fit` of its proposal to earlier draws. `chains`
holds the compiled loop, `driver` the warm-up and the rule for running longer.
"""
