# One row per user, with 99 for a joke that was not rated.
defaults:
  - file
  - _self_

wide: true
missing: 99
scale: [-10, 10]
