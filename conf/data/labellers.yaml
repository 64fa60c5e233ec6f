_target_: sbs_torch.train.leeway.data.LabelledSingers
root: ???
corpora: [solo, lyrics, pop]  # folders of audio or F0 tables, each with its X.notes.csv
network: default  # or a file from sbs train
seconds: 90  # the most that an episode fits
steps_per_epoch: 20
