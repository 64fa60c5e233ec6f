_target_: sbs_torch.train.choir.priors.CountingTask
