_target_: sbs_torch.train.follower.lines.SungLines
root: ???
cache: runs/cache
corpora: [lyrics, solo]  # folders of root; with none of them there, root itself
copies: 2  # of each take over a backing of karaoke/, or without that folder in a random room
voice: default  # the voice network: the bundled one, or a file of the experiment follower_voice
budget: 2560  # frames in a batch
steps_per_epoch: 25
workers: 0
