"""Monte-Carlo campaigns: a sweep of parameters, times methods, times trials."""

from kmtorch.campaigns.scenario import Method, Metric, Scenario

__all__ = ["Method", "Metric", "Scenario"]
