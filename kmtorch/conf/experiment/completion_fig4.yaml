# @package _global_
# NMSE against the phase error.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  phase_error: [0, 9, 18, 27, 36, 45]
options:
  beam_omp: {}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
