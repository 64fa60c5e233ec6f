_target_: sbs_torch.train.notation.data.WrittenMusic
root: ???
folk: true  # also learn from the folk songs in music21's corpus
cache: runs/cache
steps_per_epoch: 600
workers: 0
