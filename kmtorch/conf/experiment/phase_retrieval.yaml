# @package _global_
# Channel recovery from signal strengths.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  probes: [128, 256, 384, 512]
campaign: {trials: 24, batch_size: 24}
