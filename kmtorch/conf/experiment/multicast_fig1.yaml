# @package _global_
# Minimum SNR and time against users.
scenario:
  _target_: kmtorch.campaigns.scenarios.Multicast
  antennas: 25
  users: [100, 200, 300, 400, 500]
methods: [auto, lpa_sd, subgradient, sla, sla_mp, sla_ladmm, sdr]
campaign: {trials: 200, batch_size: 100}
