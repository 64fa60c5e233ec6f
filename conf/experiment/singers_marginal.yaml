# @package _global_
defaults:
  - override /data: singers
  - override /model: singers_marginal

data:
  labels: false
  steps_per_epoch: 25

trainer:
  max_epochs: 6
