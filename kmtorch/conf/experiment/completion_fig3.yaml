# @package _global_
# NMSE against PNR.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: [0, 5, 10, 15, 20]
options:
  beam_omp: {}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
