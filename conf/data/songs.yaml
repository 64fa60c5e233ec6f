_target_: sbs_torch.train.grid.data.LabelledSongs
root: ???
cache: runs/cache
copies: 5  # copies of each song with a tracker's faults, beside the song itself
budget: 400  # cells in a batch
steps_per_epoch: 200
workers: 0
