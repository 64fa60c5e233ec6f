# @package _global_
defaults:
  - override /data: mixtures
  - override /model: follower_voice

data:
  # lyrics/ is kept for the experiment follower_line, which must see how the network errs.
  corpora: {karaoke: 30, voices: 25, bands: 5, solo: 18, lyrics: 0}
  made: {contours: 4, synthetic: 4, tones: 4, instrument: 5, speech: 0, silence: 9}
  teachers: [melody]
  speech: []
  budget: 3200
  steps_per_epoch: 380

trainer:
  max_epochs: 5
  check_val_every_n_epoch: 5
  gradient_clip_val: 5.0
