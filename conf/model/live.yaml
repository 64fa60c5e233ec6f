_target_: sbs_torch.train.live.task.LiveTask
channels: 16
width: 128
dilations: [1, 2, 4, 8, 16, 1, 2, 4]
start: null  # a model file to go on from, or "default" for the bundled one
learning_rate: 0.004
weight_decay: 0.05
