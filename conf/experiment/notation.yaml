# @package _global_
defaults:
  - override /data: notation
  - override /model: notation

trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
