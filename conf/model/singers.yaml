_target_: sbs_torch.train.singers.task.GibbsTask
burn_in: 15  # sweeps; a step is one sweep
# Stop once no R-hat of the population is above this, and warn if the epochs end first; null for neither.
r_hat: 1.1
