_target_: sbs_torch.train.choir.priors.ChoirScores
root: null  # a folder of MusicXML or MIDI scores; null takes Bach's chorales from music21
