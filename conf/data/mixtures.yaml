_target_: sbs_torch.train.melody.data.Mixtures
root: ???
cache: runs/cache
# The share of examples from each folder of root, if it is there. 0 holds one out of training.
corpora: {karaoke: 25, voices: 21, bands: 17, solo: 18, lyrics: 12}
# The shares of what is made on the spot. Contours are those of pop/, sung by the synthesiser.
made: {contours: 4, synthetic: 4, tones: 6, instrument: 2, speech: 4, silence: 4}
teachers: [free_time, melody]  # bundled models or files, to label the notes that nobody has
speech:
  - /usr/share/asterisk/sounds/en_US_f_Allison
  - /usr/share/asterisk/sounds/it_IT_m_Carlo
  - /usr/share/asterisk/sounds/ru_RU_f_IvrvoiceRU
sound_fonts: [/usr/share/sounds/sf2/FluidR3_GM.sf2]
budget: 2400  # frames in a batch
steps_per_epoch: 500
workers: 0
