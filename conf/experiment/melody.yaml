# @package _global_
defaults:
  - override /data: mixtures
  - override /model: melody

trainer:
  max_epochs: 24
  gradient_clip_val: 5.0
