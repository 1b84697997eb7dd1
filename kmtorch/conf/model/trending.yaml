# The items with the most recent events.
name: trending
time_scale: null  # A share of the log's span. Null chooses it on the latest tenth of the training data.
