# @package _global_
# NMSE against probes, six paths.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  probes: [64, 128, 256, 384, 512, 768]
methods: [auto, 2ace, multi_resolution, nuclear, phaselift, plomp, plgamp, perfect_phase]
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
