"""Marginal likelihoods by Gaussian filtering. Each function here is written for one lane."""
