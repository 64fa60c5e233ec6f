# @package _global_
defaults:
  - override /data: singers
  - override /model: singers

trainer:
  max_epochs: 20  # at most: the run ends at model.r_hat
  log_every_n_steps: 1
