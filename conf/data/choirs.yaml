_target_: sbs_torch.train.choir.data.Choirs
root: ???
cache: runs/cache
stems: ["*1", "*2"]  # which singers of choir/*_stems/ to take notes from
sound_fonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2, /usr/share/sounds/sf2/TimGM6mb.sf2]
performances: 1300  # of 12 s each
budget: 384  # frames in a batch
steps_per_epoch: 250
workers: 0
