# @package _global_
# The distribution of ranks. The oracle has the 95% energy rank.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: 20
methods: [oracle, gcg_alt, beam_omp, omp]
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
