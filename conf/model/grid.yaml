_target_: sbs_torch.train.grid.task.GridTask
width: 32
dilations: [1, 1, 2, 4, 1]
max_shift: 4
learning_rate: 0.004
weight_decay: 0.3
