"""Learning the sequential model: counts of the events, the sources that they give, and the mix of the sources."""
