# @package _global_
# The progress of AltMin at ranks 1 to 4.
scenario:
  _target_: kmtorch.campaigns.scenarios.Completion
  pnr_db: 20
methods: [gcg_alt]
options:
  gcg_alt: {trace: 6}
campaign:
  trials: 64  # Quick. The full figure takes campaign.trials=1000.
  batch_size: 64
