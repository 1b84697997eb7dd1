# @package _global_
# Max-min multicast beamforming.
scenario:
  _target_: kmtorch.campaigns.scenarios.Multicast
  users: [25, 50, 100]
campaign: {trials: 48, batch_size: 48}
