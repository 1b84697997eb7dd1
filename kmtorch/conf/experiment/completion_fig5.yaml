# @package _global_
# NMSE against the gain error.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  gain_error: [0, 0.1, 0.2, 0.3, 0.4]
options:
  beam_omp: {}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
