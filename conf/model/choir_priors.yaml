_target_: sbs_torch.train._choir_priors.CountingTask
