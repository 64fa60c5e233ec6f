_target_: sbs_torch.train.follower.line_task.LineTask
particles: 48
timing: filter  # what it is learned from: filter, durations or nothing
sound: filter  # filter or nothing
learning_rate: 0.1
weight_decay: 0.0
