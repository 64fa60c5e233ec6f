_target_: sbs_torch.train.follower.voice.VoiceTask
channels: 48
width: 96
start: null  # a model file to go on from, or "default" for the bundled one
learning_rate: 0.005
weight_decay: 0.05
