# @package _global_
defaults:
  - override /data: singers
  - override /model: singers

trainer:
  max_epochs: 8
  log_every_n_steps: 1
