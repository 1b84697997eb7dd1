# @package _global_
# Training and test RMSE against SNR.
scenario:
  _target_: kmtorch.campaigns.scenarios.Alignment
  channel: on_grid
  snr_db: [-10, -5, 0, 5, 10]
methods: [km_sdr, km_dmo, km_dual_gd, nnm]
options:
  km_sdr: {method: km, solver: sdr}
  km_dmo: {method: km, solver: dmo}
  km_dual_gd: {method: km, solver: dual_gd}
campaign: {trials: 100, batch_size: 100}
