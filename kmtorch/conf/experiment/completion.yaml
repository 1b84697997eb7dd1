# @package _global_
# Channel estimation from 37.5% of the entries, with impaired arrays.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: [0, 10, 20]
  gain_error: 0.2
  phase_error: 45
campaign: {trials: 64, batch_size: 64}
