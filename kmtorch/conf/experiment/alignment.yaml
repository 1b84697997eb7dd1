# @package _global_
# Beam alignment on one off-grid path.
scenario:
  _target_: kmtorch.campaigns.scenarios.Alignment
  snr_db: [-10, -5, 0, 5, 10]
