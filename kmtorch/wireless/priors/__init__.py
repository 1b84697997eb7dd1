"""Priors on a channel that the estimators share, and the average of their estimates by the evidence for each."""
