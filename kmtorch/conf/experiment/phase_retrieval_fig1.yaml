# @package _global_
# Spectral profiles of channels. Add --channels for ray traces.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  n_tx: 32
  n_rx: 32
  channel: [dominant, clustered]
  spectrum: true
methods: [oracle]
campaign:
  trials: 256  # Quick. The full figure takes campaign.trials=2000.
  batch_size: 256
