_target_: sbs_torch.train.choir.data.Choirs
root: ???
cache: runs/cache
# The share of the voices from each folder of root, if it is there, and of each kind of music.
corpora: {voices: 55, karaoke: 27, lyrics: 8, solo: 10}
writing: {bach: 40, palestrina: 30, monteverdi: 20, quartets: 10}
stems: []  # which singers of choir/*_stems/ to add, such as ["*1", "*2"]
sound_fonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2, /usr/share/sounds/sf2/TimGM6mb.sf2]
performances: 3200  # of 12 s each
budget: 576  # frames in a batch
steps_per_epoch: 250
workers: 0
