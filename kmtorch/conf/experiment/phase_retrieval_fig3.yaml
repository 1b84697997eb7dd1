# @package _global_
# Each enhancement of 2ACE switched off. Add --channels for ray traces.
scenario:
  _target_: kmtorch.campaigns.scenarios.PhaseRetrieval
  channel: clustered
  probes: [256, 384, 512, 768]
methods: [2ace, random_start, fixed_mu, one_candidate]
options:
  random_start: {method: 2ace, spectral: false}
  fixed_mu: {method: 2ace, adapt_mu: false}
  one_candidate: {method: 2ace, candidates: 1}
campaign:
  trials: 8  # Quick. The full figure takes campaign.trials=100.
  batch_size: 32
