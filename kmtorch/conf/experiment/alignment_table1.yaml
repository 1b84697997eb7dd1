# @package _global_
# Time of KM learning with three BQP solvers. Slow: dmo at D=16 takes seconds a trial.
scenario:
  _target_: kmtorch.campaigns.scenarios.Alignment
  n_tx: 16
  n_rx: ${.n_tx}  # The table also has scenario.n_tx=64.
methods: [km_sdr, km_dmo, km_dual_gd]
options:
  km_sdr: {method: km, solver: sdr, dim: [4, 8, 16], sampling: [0.25, 0.5]}
  km_dmo: {method: km, solver: dmo, dim: [4, 8, 16], sampling: [0.25, 0.5]}
  km_dual_gd: {method: km, solver: dual_gd, dim: [4, 8, 16], sampling: [0.25, 0.5]}
campaign: {trials: 100, batch_size: 100}
