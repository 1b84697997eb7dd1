# @package _global_
# Channel errors, and four protected receivers.
scenario:
  _target_: kmtorch.campaigns.scenarios.Multicast
  users: 30
  protected: 4
  error: [0, 0.01, 0.02, 0.04]
methods: [auto, lpa_sd, subgradient]  # The others only turn their power down.
campaign: {trials: 48, batch_size: 48}
