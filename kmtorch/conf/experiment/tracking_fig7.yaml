# @package _global_
# The effect of the KM tracker's settings.
scenario:
  _target_: kmtorch.campaigns.scenarios.Tracking
  channel: on_grid
  snr_db: 10
methods: [km, sparser, larger, stricter, choosier]
options:
  km: {sampling: 0.5}
  sparser: {method: km, sampling: 0.25}
  larger: {method: km, sampling: 0.5, dim: 16}
  stricter: {method: km, sampling: 0.5, threshold_db: 16}
  choosier: {method: km, sampling: 0.5, alpha: 1.0}
figure:
  labels:
    km: Sampling 50%
    sparser: Sampling 25%
    larger: D = 16
    stricter: Threshold 16 dB
    choosier: Alpha 1
campaign: {trials: 1000, batch_size: 1000}
