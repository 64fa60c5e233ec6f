_target_: sbs_torch.train._follower.FollowerTask
learning_rate: 0.02
weight_decay: 0.0
