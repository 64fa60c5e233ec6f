_target_: sbs_torch.train.singers.task.GibbsTask
burn_in: 15  # sweeps; a step is one sweep
