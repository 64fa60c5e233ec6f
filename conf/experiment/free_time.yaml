# @package _global_
defaults:
  - override /data: takes
  - override /model: free_time

trainer:
  max_epochs: 22
  gradient_clip_val: 1.0
