# @package _global_
# Beam tracking over five blocks.
scenario:
  _target_: kmtorch.campaigns.scenarios.Tracking
  snr_db: [-10, 0, 10]
campaign: {trials: 128}
