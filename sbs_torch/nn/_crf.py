"""Conditional random fields over an encoder's scores."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sbs_torch.nn._packing import Packing
from sbs_torch.ops import HMM, Banded, SemiMarkov
from sbs_torch.ops._semi_markov import Segmentation, SegmentMarginals
from sbs_torch.ops._tracing import refuse, spoilt

Reduction = Literal["mean", "sum", "none"]


class ForcedAlignment(NamedTuple):
    labels: Tensor  # [B, T]; -1 where masked
    positions: Tensor  # [B, T]: each frame's place in the targets; -1 where masked
    spans: Tensor  # [B, L, 2]: each target's first frame, and the one after its last; -1 if ignored


class _Field(nn.Module):
    """What the two layers share: their tables, masks, and label sequences without times."""

    allowed: Tensor | None
    allowed_first: Tensor | None
    allowed_last: Tensor | None

    def __init__(
        self,
        states: int,
        ignore_index: int,
        backend: str,
        **constraints: Tensor | None,
    ) -> None:
        super().__init__()
        if states < 1:
            raise ValueError(f"states must be at least 1, got {states}")
        self.states, self.ignore_index, self.backend = states, ignore_index, backend
        self.transition = nn.Parameter(torch.zeros(states, states))
        self.initial = nn.Parameter(torch.zeros(states))
        self.final = nn.Parameter(torch.zeros(states))
        for name, flags in constraints.items():
            shape = [states] * (2 if name == "allowed" else 1)
            flags = None if flags is None else torch.as_tensor(flags)
            if flags is not None and (flags.dtype != torch.bool or list(flags.shape) != shape):
                raise ValueError(
                    f"{name} must be booleans of shape {shape}, "
                    f"got {flags.dtype} {list(flags.shape)}"
                )
            self.register_buffer(name, flags)

    def reset_parameters(self) -> None:
        """Zeros, with which the layer adds nothing to the encoder's scores."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        return f"states={self.states}"

    def distribution(self, emission: Tensor, mask: Tensor | None = None, **scores: Tensor) -> Any:
        """The structure of ``sbs_torch.ops``, for entropy, samples and the rest.

        Its frames are those that ``mask`` keeps, moved up to close the gaps.
        """
        return self._chain(*self._packed(emission, mask, scores))

    def sequence_loss(
        self,
        emission: Tensor,
        targets: Tensor,
        mask: Tensor | None = None,
        *,
        reduction: Reduction = "mean",
        **scores: Tensor,
    ) -> Tensor:
        """The negative log probability of a sequence of labels, summed over all their timings.

        Args:
            targets: [B, L] labels in order, padded with ``ignore_index``.
        """
        frames, packed = self._packed(emission, mask, scores)
        timings, best, labels, _, wrong = self._best_timing(frames, packed, targets)
        # p(targets) = p(timing) / p(timing | targets), for any timing. Unlike two log partitions,
        # these stay small enough for float32.
        loss = timings.log_prob(best) - self._chain(frames, packed).log_prob((labels, *best[1:]))
        loss = (loss - loss.detach().clamp(max=0)).where(frames.counts > 0, 0)
        return _reduced(spoilt(loss, wrong), reduction)

    @torch.no_grad()
    def align(
        self, emission: Tensor, targets: Tensor, mask: Tensor | None = None, **scores: Tensor
    ) -> ForcedAlignment:
        """The best timing of [B, L] ``targets``, which are padded with ``ignore_index``."""
        frames, packed = self._packed(emission, mask, scores)
        _, best, labels, order, _ = self._best_timing(frames, packed, targets)
        positions = frames.unpack(order.source(best[0]), -1)
        frame = torch.arange(positions.shape[1], device=positions.device).expand_as(positions)
        blank = positions.new_full((len(targets), targets.shape[1] + 1), -1)
        first, stop = (
            blank.scatter_reduce(1, positions + 1, values, way, include_self=False)[:, 1:]
            for values, way in ((frame, "amin"), (frame + 1, "amax"))
        )
        return ForcedAlignment(frames.unpack(labels, -1), positions, torch.stack([first, stop], 2))

    def _chain(self, frames: Packing, packed: dict[str, Tensor]) -> Any:
        raise NotImplementedError

    def _timings(
        self, frames: Packing, packed: dict[str, Tensor], targets: Tensor, **ends: Tensor
    ) -> Any:
        """The chain whose states are the places in ``targets``, each passed once and in order."""
        raise NotImplementedError

    def _wrong_targets(self, targets: Tensor, real: Tensor) -> Tensor:
        message = f"targets must be from 0 to {self.states - 1}, but item {{item}} has {{value}}"
        return refuse(real & ((targets < 0) | (targets >= self.states)), targets, message)

    def _tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """The transition, initial and final scores, with what is not allowed forbidden."""

        def only(scores: Tensor, flags: Tensor | None) -> Tensor:
            return scores if flags is None else scores.masked_fill(~flags, -torch.inf)

        return (
            only(self.transition, self.allowed),
            only(self.initial, self.allowed_first),
            only(self.final, self.allowed_last),
        )

    def _packed(
        self, emission: Tensor, mask: Tensor | None, scores: dict[str, Tensor]
    ) -> tuple[Packing, dict[str, Tensor]]:
        if emission.ndim != 3 or emission.shape[2] != self.states:
            raise ValueError(
                f"emission must be [batch, frames, {self.states}], got {list(emission.shape)}"
            )
        frames, given = Packing(mask, emission), {"emission": emission, **scores}
        return frames, {name: frames.pack(name, values) for name, values in given.items()}

    def _loss(
        self, frames: Packing, chain: Any, path: tuple[Tensor, ...], reduction: str
    ) -> Tensor:
        loss = -chain.log_prob(path, ignore_index=self.ignore_index).where(frames.counts > 0, 0)
        if any(x is not None for x in (self.allowed, self.allowed_first, self.allowed_last)):
            message = "the labels of item {item} take a step that is not allowed"
            loss = spoilt(loss, refuse(loss == torch.inf, frames.counts, message))
        return _reduced(loss, reduction)

    def _best_timing(
        self, frames: Packing, packed: dict[str, Tensor], targets: Tensor
    ) -> tuple[Any, tuple[Tensor, ...], Tensor, Packing, Tensor]:
        """The chain of timings, its best path and that path's labels, the targets' packing, and
        the items that ``refuse`` has marked, whose path is -1."""
        if targets.ndim != 2 or len(targets) != len(frames.counts) or targets.is_floating_point():
            raise ValueError(
                f"targets must be integers of shape [{len(frames.counts)}, labels], "
                f"got {targets.dtype} {list(targets.shape)}"
            )
        targets = pad(targets.long(), (0, int(targets.shape[1] == 0)), value=self.ignore_index)
        order = Packing(targets != self.ignore_index, targets)
        place = torch.arange(targets.shape[1], device=targets.device)
        real = place < order.counts[:, None]
        targets = order.pack("targets", targets)
        wrong = self._wrong_targets(targets, real).any(1)
        targets = targets.masked_fill(wrong[:, None], 0)
        _, initial, final = self._tables()
        timings = self._timings(
            frames,
            packed,
            targets,
            initial=initial[targets].where(place == 0, -torch.inf),
            final=final[targets].where(place == order.lengths[:, None] - 1, -torch.inf),
        )
        best = timings.viterbi()
        unfit = (best.score == -torch.inf) | (order.counts == 0)
        wrong = wrong | refuse(
            unfit.where(frames.counts > 0, order.counts > 0),
            order.counts,
            "the {value} targets of item {item} cannot be timed: there are too few or too many "
            "frames for them, or they take a step that is forbidden",
        )
        places = best.states.masked_fill(wrong[:, None], -1)
        labels = targets.gather(1, places.clamp(min=0)).where(places >= 0, -1)
        return timings, (places, *best[1:-1]), labels, order, wrong


class CRF(_Field):
    """A linear-chain conditional random field: learned scores for each pair of adjacent labels.

    Every method takes ``emission`` [B, T, K], the encoder's scores, and may take a ``mask`` [B, T]
    that is true where a frame counts. The others are passed over, wherever they lie.

    Args:
        states: K, the number of labels.
        allowed: [K, K] booleans, from → to; every transition if omitted.
        allowed_first, allowed_last: [K] booleans, for the first and the last label.
        ignore_index: marks a frame whose label is unknown, and pads ``targets``.
        backend: as in ``sbs_torch.ops``.

    >>> crf, emission = CRF(2), torch.tensor([[[9.0, 0.0], [0.0, 0.0], [0.0, 9.0]]])
    >>> crf.decode(emission, mask=torch.tensor([[True, False, True]]))
    tensor([[ 0, -1,  1]])
    """

    def __init__(
        self,
        states: int,
        *,
        allowed: Tensor | None = None,
        allowed_first: Tensor | None = None,
        allowed_last: Tensor | None = None,
        ignore_index: int = -100,
        backend: str = "auto",
    ) -> None:
        ends = {"allowed_first": allowed_first, "allowed_last": allowed_last}
        super().__init__(states, ignore_index, backend, allowed=allowed, **ends)

    def forward(
        self,
        emission: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        *,
        reduction: Reduction = "mean",
    ) -> Tensor:
        """The negative log likelihood of [B, T] labels; the unknown ones are summed out.

        ``reduction`` is over the items of the batch.
        """
        frames, packed = self._packed(emission, mask, {})
        path = (frames.pack("labels", labels),)
        return self._loss(frames, self._chain(frames, packed), path, reduction)

    @torch.no_grad()
    def decode(self, emission: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B, T]: the best labels; -1 where masked."""
        frames, packed = self._packed(emission, mask, {})
        return frames.unpack(self._chain(frames, packed).viterbi().states, -1)

    def marginals(self, emission: Tensor, mask: Tensor | None = None) -> Tensor:
        """[B, T, K]: each label's probability; 0 where masked. Differentiable."""
        frames, packed = self._packed(emission, mask, {})
        return frames.unpack(self._chain(frames, packed).marginals(differentiable=True))

    def _chain(self, frames: Packing, packed: dict[str, Tensor]) -> HMM:
        transition, initial, final = self._tables()
        given: dict[str, Any] = {"lengths": frames.lengths, "backend": self.backend, **packed}
        return HMM(transition=transition, initial=initial, final=final, **given)

    def _wrong_targets(self, targets: Tensor, real: Tensor) -> Tensor:
        repeated = real & pad(targets[:, 1:] == targets[:, :-1], (1, 0))
        return super()._wrong_targets(targets, real) | refuse(
            repeated,
            targets,
            "item {item} has the target {value} twice in a row, which a CRF cannot tell from once: "
            "put another label between them, or use SemiCRF",
        )

    def _timings(
        self, frames: Packing, packed: dict[str, Tensor], targets: Tensor, **ends: Any
    ) -> HMM:
        table = self._tables()[0]
        band = torch.stack([table[targets, targets], table[targets, targets.roll(-1, 1)]], 2)
        emission = _of_targets(packed["emission"], targets)
        return HMM(emission, Banded(band, 0), lengths=frames.lengths, backend=self.backend, **ends)


class SemiCRF(_Field):
    """A semi-Markov conditional random field: a ``CRF`` over segments, which learns their lengths.

    Its methods also take further scores from the encoder, as ``SemiMarkov`` does: ``start`` and
    ``end`` [B, T, K], and ``segment`` [B, T, D, K]. Masked frames add nothing to a length.

    Args:
        states: K, the number of labels.
        max_duration: D, the longest segment in frames.
        open_ended: let a segment outlast D, at a learned score for each further frame.
        allowed, allowed_first, allowed_last, ignore_index, backend: as in ``CRF``. A transition
            from a label to itself starts a new segment.

    >>> layer, emission = SemiCRF(2, max_duration=2), torch.zeros(1, 4, 2)
    >>> layer.align(emission, torch.tensor([[1, 1]])).spans
    tensor([[[0, 2],
             [2, 4]]])
    """

    def __init__(
        self,
        states: int,
        max_duration: int,
        *,
        open_ended: bool = False,
        allowed: Tensor | None = None,
        allowed_first: Tensor | None = None,
        allowed_last: Tensor | None = None,
        ignore_index: int = -100,
        backend: str = "auto",
    ) -> None:
        ends = {"allowed_first": allowed_first, "allowed_last": allowed_last}
        super().__init__(states, ignore_index, backend, allowed=allowed, **ends)
        if max_duration < 1:
            raise ValueError(f"max_duration must be at least 1, got {max_duration}")
        self.duration = nn.Parameter(torch.zeros(max_duration, states))
        self.tail = nn.Parameter(torch.zeros(states)) if open_ended else None

    def extra_repr(self) -> str:
        sizes = f"{super().extra_repr()}, max_duration={len(self.duration)}"
        return f"{sizes}, open_ended={self.tail is not None}"

    def forward(
        self,
        emission: Tensor,
        labels: Tensor,
        mask: Tensor | None = None,
        *,
        starts: Tensor | None = None,
        reduction: Reduction = "mean",
        **scores: Tensor,
    ) -> Tensor:
        """The negative log likelihood of [B, T] labels; the unknown ones are summed out.

        A segment starts where the label changes, and wherever [B, T] ``starts`` is true.
        ``reduction`` is over the items of the batch.
        """
        frames, packed = self._packed(emission, mask, scores)
        labels = frames.pack("labels", labels)
        path = labels, torch.zeros_like(labels) if starts is None else frames.pack("starts", starts)
        return self._loss(frames, self._chain(frames, packed), path, reduction)

    @torch.no_grad()
    def decode(
        self, emission: Tensor, mask: Tensor | None = None, **scores: Tensor
    ) -> Segmentation:
        """The best segments: ``states`` [B, T], -1 where masked, ``starts`` and ``score``."""
        frames, packed = self._packed(emission, mask, scores)
        best = self._chain(frames, packed).viterbi()
        return Segmentation(frames.unpack(best.states, -1), frames.unpack(best.starts), best.score)

    def marginals(
        self, emission: Tensor, mask: Tensor | None = None, **scores: Tensor
    ) -> SegmentMarginals:
        """``states``, ``starts`` and ``ends``, each [B, T, K]; 0 where masked. Differentiable."""
        frames, packed = self._packed(emission, mask, scores)
        found = self._chain(frames, packed).marginals(differentiable=True)
        return SegmentMarginals(*map(frames.unpack, found))

    def _chain(self, frames: Packing, packed: dict[str, Tensor]) -> SemiMarkov:
        transition, initial, final = self._tables()
        given: dict[str, Any] = {"lengths": frames.lengths, "backend": self.backend, **packed}
        tables: dict[str, Any] = {"initial": initial, "final": final, "tail": self.tail}
        return SemiMarkov(duration=self.duration, transition=transition, **tables, **given)

    def _timings(
        self, frames: Packing, packed: dict[str, Tensor], targets: Tensor, **ends: Any
    ) -> SemiMarkov:
        place = torch.arange(targets.shape[1], device=targets.device)
        onward = self._tables()[0][targets, targets.roll(-1, 1)]
        return SemiMarkov(
            duration=self.duration.T[targets].mT,
            transition=onward[..., None].where(place == place[:, None] + 1, -torch.inf),
            tail=None if self.tail is None else self.tail[targets],
            lengths=frames.lengths,
            backend=self.backend,
            **ends | {name: _of_targets(values, targets) for name, values in packed.items()},
        )


def _of_targets(scores: Tensor, targets: Tensor) -> Tensor:
    """[B, ..., K] scores of the labels, as [B, ..., L] scores of the places in ``targets``."""
    index = targets.view(len(targets), *[1] * (scores.ndim - 2), -1)
    return scores.gather(-1, index.expand(*scores.shape[:-1], -1))


def _reduced(losses: Tensor, reduction: str) -> Tensor:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
    return losses if reduction == "none" else getattr(losses, reduction)()
