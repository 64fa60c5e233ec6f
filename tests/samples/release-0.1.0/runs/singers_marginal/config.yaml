seed: 0
output: singers_marginal
data:
  _target_: sbs_torch.train._singers_data.SingerSongs
  root: duo
  labels: false
  hold_out: false
  steps_per_epoch: 2
model:
  _target_: sbs_torch.train._singers.MarginalTask
  cells: 192
  learning_rate: 0.15
trainer:
  _target_: lightning.Trainer
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 32-true
  max_epochs: 1
  check_val_every_n_epoch: 1
  gradient_clip_val: null
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
  num_sanity_val_steps: 0
  use_distributed_sampler: false
logger: {}
