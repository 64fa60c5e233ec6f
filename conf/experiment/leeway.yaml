# @package _global_
defaults:
  - override /data: labellers
  - override /model: leeway

trainer:
  max_epochs: 8
  log_every_n_steps: 1
