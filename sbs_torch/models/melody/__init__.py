"""The singer's notes from audio, alone or with a band. ``sbs_torch.nn`` has its public face."""
