"""Live audio and a score to the place in the score, and the tempo."""

from sbs_torch.models.follower._model import FollowerModel

__all__ = ["FollowerModel"]
