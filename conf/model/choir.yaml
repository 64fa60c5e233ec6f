_target_: sbs_torch.train.choir.task.ChoirTask
width: 48
dilations: [1, 2, 4, 8, 16, 2, 1]
context: 64  # 0 gives a network that hears neither where notes begin nor how they bend
start: null  # a model file to go on from, or "default" for the bundled one
learning_rate: 0.003
weight_decay: 0.05
