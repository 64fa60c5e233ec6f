seed: 0
output: grid
data:
  _target_: sbs_torch.train._songs.LabelledSongs
  root: data
  cache: runs/cache
  copies: 2
  budget: 400
  steps_per_epoch: 3
  workers: 0
model:
  _target_: sbs_torch.train._grid.GridTask
  width: 4
  dilations:
  - 1
  max_shift: 4
  learning_rate: 0.004
  weight_decay: 0.3
trainer:
  _target_: lightning.Trainer
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_epochs: 2
  check_val_every_n_epoch: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
  num_sanity_val_steps: 0
  use_distributed_sampler: false
logger: {}
