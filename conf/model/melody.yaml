_target_: sbs_torch.train.melody.task.MelodyTask
channels: 48
width: 96
dilations: [1, 2, 4, 8, 16, 32, 2, 1]
start: null  # a model file to go on from, or "default" for the bundled one
learning_rate: 0.004
weight_decay: 0.05
