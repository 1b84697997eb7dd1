# @package _global_
# Spectral efficiency block by block.
scenario:
  _target_: kmtorch.campaigns.scenarios.Tracking
  channel: on_grid
  snr_db: [-10, 0, 10]
options:
  km: {sampling: 0.5}
  nnm: {sampling: 0.5}
  neighbours_from_km: {method: neighbours, km_sampling: 0.5, repeats: 8}
figure:
  labels:
    neighbours_from_km: Neighbours, from KM's pair
campaign: {trials: 1000, batch_size: 1000}
