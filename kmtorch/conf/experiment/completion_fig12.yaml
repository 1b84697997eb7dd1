# @package _global_
# Flops against rank, planar arrays.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  array: planar
  n_tx: 144
  n_rx: 36
  tx_chains: 18
  flop_curves: true
methods: [gcg_alt, omp]
options:
  omp: {oversampling: 1}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
