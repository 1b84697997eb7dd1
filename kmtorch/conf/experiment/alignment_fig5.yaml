# @package _global_
# Spectral efficiency against SNR, on and off the grid.
scenario:
  _target_: kmtorch.campaigns.scenarios.Alignment
  snr_db: [-10, -5, 0, 5, 10]
  channel: [on_grid, off_grid]
campaign: {trials: 2000, batch_size: 1000}
