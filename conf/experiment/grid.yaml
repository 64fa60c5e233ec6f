# @package _global_
defaults:
  - override /data: songs
  - override /model: grid

trainer:
  max_epochs: 7
  gradient_clip_val: 1.0
