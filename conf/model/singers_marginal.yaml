_target_: sbs_torch.train.singers.task.MarginalTask
cells: 192  # a step takes an excerpt this long from every song
learning_rate: 0.15
