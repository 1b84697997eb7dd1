"""Priors that are learned from a site's channels: their form, their learning, and estimates under them."""
