# @package _global_
defaults:
  - override /data: choirs
  - override /model: choir

trainer:
  max_epochs: 28
  gradient_clip_val: 1.0
