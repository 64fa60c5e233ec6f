seed: 0
output: choir
data:
  _target_: sbs_torch.train._choirs.Choirs
  root: data
  cache: runs/cache
  stems:
  - '*1'
  - '*2'
  sound_fonts: []
  performances: 1
  budget: 384
  steps_per_epoch: 1
  workers: 0
model:
  _target_: sbs_torch.train._choir.ChoirTask
  width: 2
  dilations:
  - 1
  learning_rate: 0.005
  weight_decay: 0.02
trainer:
  _target_: lightning.Trainer
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_epochs: 1
  check_val_every_n_epoch: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  enable_progress_bar: false
  enable_model_summary: false
  num_sanity_val_steps: 0
  use_distributed_sampler: false
logger: {}
