_target_: sbs_torch.train.live.data.Solos
root: ???
cache: runs/cache
# The share of examples from each folder of root, if it is there. 0 holds one out of training.
corpora: {karaoke: 32, voices: 26, solo: 17, lyrics: 11}
# The shares of what is made on the spot. Contours are those of pop/, sung by the synthesiser.
made: {contours: 4, synthetic: 3, tones: 5, silence: 2}
teachers: [melody]  # bundled models or files, to label the notes that nobody has
speech: []
sound_fonts: []
budget: 4000  # frames in a batch
steps_per_epoch: 500
workers: 0
