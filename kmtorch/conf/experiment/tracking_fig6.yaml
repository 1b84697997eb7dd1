# @package _global_
# Spectral efficiency block by block.
scenario:
  _target_: kmtorch.campaigns.scenarios.Tracking
  channel: on_grid
  snr_db: [-10, 0, 10]
options:
  km: {sampling: 0.5}
  nnm: {sampling: 0.5}
campaign: {trials: 1000, batch_size: 1000}
