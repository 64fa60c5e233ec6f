"""A population of singers, each singer's leanings, and the takes that vary about them."""

from sbs_torch.models.singer._profile import Profile

__all__ = ["Profile"]
