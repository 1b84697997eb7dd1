# @package _global_
# MUSIC profile and angle errors, rich channels. Add --channels for ray traces.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  channel: clustered
  probes: [128, 256, 512, 768]
methods: [auto, 2ace, multi_resolution, nuclear, phaselift, plomp, plgamp, perfect_phase]
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
