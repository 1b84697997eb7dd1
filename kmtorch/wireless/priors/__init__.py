"""Priors on a channel that several estimators share: a few paths, or learned angular power spectra."""
