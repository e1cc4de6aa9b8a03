"""Standard errors and confidence intervals at the minimiser of a negative log-likelihood."""
