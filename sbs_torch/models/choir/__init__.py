"""A mixed recording of a choir to one line for each part."""

from sbs_torch.models.choir._network import ChoirNetwork
from sbs_torch.models.choir._paper import PaperChoir

__all__ = ["ChoirNetwork", "PaperChoir"]
