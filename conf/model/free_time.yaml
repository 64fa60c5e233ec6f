_target_: sbs_torch.train.free_time.task.FreeTimeTask
width: 64
dilations: [1, 2, 4, 8, 16, 2, 1]
learning_rate: 0.004
weight_decay: 0.05
