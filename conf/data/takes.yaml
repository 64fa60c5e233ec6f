_target_: sbs_torch.train.free_time.data.Takes
root: ???
cache: runs/cache
copies: 8  # augmented copies of each take, beside the take itself
synthetic_copies: 3  # sung renderings of each song in pop/, if there is that folder
budget: 3600  # frames in a batch
steps_per_epoch: 300
workers: 0
