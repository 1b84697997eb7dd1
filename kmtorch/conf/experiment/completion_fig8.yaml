# @package _global_
# Flops against rank.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  flop_curves: true
methods: [gcg_alt, omp]
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
