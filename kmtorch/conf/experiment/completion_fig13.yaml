# @package _global_
# Spectral efficiency, impaired planar arrays.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  array: planar
  n_tx: 144
  n_rx: 36
  tx_chains: 18
  pnr_db: 10
  data_snr_db: [-20, -10, 0, 10]
  gain_error: 0.2
  phase_error: 45
methods: [auto, gcg_alt, omp, two_stage, beam_omp, oracle]
options:
  omp: {oversampling: 1}
  beam_omp: {oversampling: 1}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
