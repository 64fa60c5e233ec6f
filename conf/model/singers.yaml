_target_: sbs_torch.train._singers.GibbsTask
burn_in: 15  # sweeps; a step is one sweep
