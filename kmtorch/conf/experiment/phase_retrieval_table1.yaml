# @package _global_
# Time for a 12 x 12 channel.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  n_tx: 12
  n_rx: 12
  probes: [16, 64, 144, 256]
methods: [auto, 2ace, plgamp, plomp, phaselift]
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
