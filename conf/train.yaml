defaults:
  - _self_
  - data: null
  - model: null
  - trainer: default
  - logger: tensorboard
  - experiment: ???
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
# Checkpoints, logs and the result. Each set of model, data and seed overrides has its own.
output: runs/${hydra:runtime.choices.experiment}/${run_name:${hydra:job.override_dirname}}

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs
    subdir: .
  job:
    chdir: false
