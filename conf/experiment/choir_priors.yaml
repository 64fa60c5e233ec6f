# @package _global_
defaults:
  - override /data: choir_priors
  - override /model: choir_priors

trainer:
  max_epochs: 1
  log_every_n_steps: 1
  enable_progress_bar: false
