# @package _global_
defaults:
  - override /data: performances
  - override /model: follower

trainer:
  max_epochs: 4
  check_val_every_n_epoch: 4
  gradient_clip_val: 1.0
