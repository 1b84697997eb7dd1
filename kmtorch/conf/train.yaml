defaults:
  - _self_
  - data: file
  - solver: auto
  - model: default
  - trainer: default

seed: 0
memory_mb: null  # The budget that sizes chunks. Null derives it from the device.
patience: null  # Stop after this many rounds without a better validation RMSE, or for ranking NDCG@10.

data:
  split: null  # Null leaves it to the model. docs/ratings.md has the others.
  fraction: 0.1  # The share that is held out.
  folds: 5
  fold: 0
  refit: true  # After validating, train the saved model on all the ratings.
