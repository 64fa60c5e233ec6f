_target_: sbs_torch.train.choir.task.ChoirTask
width: 32
dilations: [1, 2, 4, 8, 1]
learning_rate: 0.005
weight_decay: 0.02
