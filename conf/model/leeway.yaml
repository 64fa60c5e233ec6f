_target_: sbs_torch.train.leeway.task.LeewayTask
population: default  # or a population.json; the result is that with the leeway put in
learning_rate: 0.08
