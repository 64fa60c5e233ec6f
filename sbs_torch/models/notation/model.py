"""All that is learned about written music, as one file."""

from torch import nn

from sbs_torch.models.notation.accents import AccentNetwork
from sbs_torch.models.notation.contours import ContourNetwork
from sbs_torch.models.notation.prior import MusicPrior


class NotationModel(nn.Module):
    """Counted tables, and two small networks: for a contour's semitone and for a beat's place."""

    def __init__(self, *, width: int = 48) -> None:
        super().__init__()
        self.config = {"width": width}
        self.prior = MusicPrior()
        self.contours, self.accents = ContourNetwork(width), AccentNetwork(width)
