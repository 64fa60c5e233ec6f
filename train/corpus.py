"""The recordings of a data folder, their split, and a cache of what is computed from them."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path, companion, files_in, recording_name, table_suffixes
from sbs_torch.io.splits import split_recordings
from sbs_torch.io.tables.kinds import read_singers

Example = dict[str, Tensor]

_FEATURES_VERSION = 1  # raise it when anything that is cached changes its meaning


class Corpus:
    """The files with one of ``suffixes`` in ``root/name``, or in ``root`` if it has no such folder.

    ``train``, ``validation`` and ``test`` are split by singer where ``singers.csv`` names them, and
    otherwise by recording.
    """

    def __init__(self, root: str | Path, name: str, suffixes: Sequence[str]) -> None:
        root = Path(root).expanduser()
        self.folder = root / name if (root / name).is_dir() else root
        if not self.folder.is_dir():
            raise InputError(f"{root}: no such folder (data.root)")
        self.files = {recording_name(file): file for file in files_in(self.folder, suffixes)}
        if not self.files:
            inside = "" if self.folder != root else f", and no folder {name}/"
            raise InputError(f"{self.folder}: holds no recordings (*{suffixes[0]}){inside}")
        self.singers = read_singers(self.folder)
        split = split_recordings(self.files, self.singers)
        self.train, self.validation, self.test = ([self.files[n] for n in hand] for hand in split)


def table_beside(recording: Path, role: str) -> Path:
    table = companion(recording, *table_suffixes(role))
    if table is None:
        wanted = recording_name(recording) + table_suffixes(role)[0]
        raise InputError(f"{recording}: has no {wanted} beside it")
    return table


def cached(
    folder: Path, sources: Iterable[Path], recipe: str, build: Callable[[int], Example]
) -> Example:
    """``build(seed)``, kept on disk under a digest of the sources' bytes and the recipe.

    The seed comes from that digest too, so an augmented copy is the same on every machine.
    """
    digest = hashlib.sha256(f"{_FEATURES_VERSION} {recipe}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    path = folder / f"{digest.hexdigest()[:32]}.safetensors"
    try:
        return load_file(path)
    except (FileNotFoundError, SafetensorError):
        example = build(int.from_bytes(digest.digest()[:7]))
    with atomic_path(path) as temporary:
        temporary.write_bytes(save({k: v.contiguous().clone() for k, v in example.items()}))
    return example
