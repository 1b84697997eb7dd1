# @package _global_
# NMSE against training steps.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  steps: [1, 2, 3, 4, 6, 8]
options:
  beam_omp: {}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
