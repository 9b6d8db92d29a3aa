"""Priors, samplers and the posterior."""
