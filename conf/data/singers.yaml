_target_: sbs_torch.train.singers.data.SingerSongs
root: ???
labels: true  # hold each song that has an X.notes.csv to that melody
hold_out: true  # false fits the validation and test singers too
voices: []  # further folders of recordings, with no beats or labels, such as [karaoke]
steps_per_epoch: 5
