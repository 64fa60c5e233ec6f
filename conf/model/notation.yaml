_target_: sbs_torch.train.notation.task.NotationTask
width: 48
learning_rate: 0.004
weight_decay: 0.2
