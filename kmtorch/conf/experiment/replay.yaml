# @package _global_
# Measured beam sweeps, such as those of DeepSense 6G. Needs --channels FILE.
scenario:
  _target_: kmtorch.campaigns.scenarios.Replay
  budget: [4, 6, 8, 12, 16, 24]
campaign: {trials: 2000, batch_size: 2000}
