_target_: sbs_torch.train.follower.data.Performances
root: ???
cache: runs/cache
hold_out: []  # patterns of the recordings to validate on, such as "bach10*"
copies: 2  # of each recording in a random room, beside the recording itself
budget: 2400  # frames in a batch
steps_per_epoch: 40
workers: 0
