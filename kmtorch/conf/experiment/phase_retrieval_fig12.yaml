# @package _global_
# Angle errors, six paths.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  probes: [128, 256, 400, 512]
methods: [auto, 2ace, multi_resolution, nuclear, phaselift, plomp, plgamp, perfect_phase]
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
