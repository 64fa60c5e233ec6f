# @package _global_
defaults:
  - override /data: sung_lines
  - override /model: follower_line

trainer:
  max_epochs: 2
  check_val_every_n_epoch: 2
  gradient_clip_val: 0.3
