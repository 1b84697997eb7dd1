# @package _global_
# Tracking a channel that drifts and then jumps.
scenario:
  _target_: kmtorch.campaigns.scenarios.MovingChannel
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
