# @package _global_
# Fixed and automatic resolutions. Add --channels for ray traces.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  n_tx: 32
  n_rx: 32
  phase_error: 180
  probes: [64, 128, 256, 512, 1024, 1536]
methods: [multi_resolution, fixed, phaselift, multi_phaselift]
options:
  fixed: {method: multi_resolution, group: [1, 2, 4, 8]}
  multi_phaselift: {method: multi_resolution, estimator: phaselift}
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
