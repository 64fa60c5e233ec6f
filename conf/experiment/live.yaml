# @package _global_
defaults:
  - override /data: solos
  - override /model: live

trainer:
  max_epochs: 10
  gradient_clip_val: 5.0
