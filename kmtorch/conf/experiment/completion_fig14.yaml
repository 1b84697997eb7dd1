# @package _global_
# Sampling entries against inductive completion.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  steps: [1, 2, 3, 4, 6, 8]
  training: [entries, inductive]
methods: [gcg_alt]
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
