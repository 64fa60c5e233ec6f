"""Sound from files, pipes and microphones."""
