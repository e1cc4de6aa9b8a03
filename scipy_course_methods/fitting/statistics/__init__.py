"""Observations and their weights in, the covariance of the parameters out."""
