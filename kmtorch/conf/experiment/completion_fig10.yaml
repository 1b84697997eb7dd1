# @package _global_
# Spectral efficiency, impaired linear arrays.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: 10
  data_snr_db: [-20, -10, 0, 10]
  gain_error: 0.2
  phase_error: 45
methods: [auto, gcg_alt, omp, two_stage, beam_omp, oracle]
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
