# @package _global_
# Spectral efficiency, calibrated linear arrays.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: 10
  data_snr_db: [-20, -10, 0, 10]
methods: [auto, gcg_alt, omp, two_stage, beam_omp, oracle]
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
