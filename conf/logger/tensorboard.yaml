_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: ${output}
name: tensorboard
version: ""
default_hp_metric: false
