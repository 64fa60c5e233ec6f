_target_: sbs_torch.train.follower.task.FollowerTask
learning_rate: 0.02
weight_decay: 0.0
