"""The recordings, scores and folders that the manual's commands name, a few seconds of each."""

import shutil
import zipfile
from pathlib import Path

import av
import numpy as np
import soundfile
from melodies import beats_for, sung_track, written
from tones import RATE, piano, voice, with_hiss

from sbs_torch import adapt, save_profile
from sbs_torch.io.exports.midi import write_midi
from sbs_torch.io.exports.musicxml import musicxml, write_musicxml
from sbs_torch.io.tables.kinds import write_notes, write_table

TUNE = np.array([60, 62, 64, 65, 67, 64, 62, 60])
CHORALE = {
    "Soprano": [72, 71, 69, 67, 69, 71, 74, 72],
    "Alto": [64, 67, 65, 64, 65, 67, 65, 64],
    "Tenor": [55, 62, 60, 60, 60, 62, 59, 55],
    "Bass": [48, 43, 41, 48, 41, 43, 43, 48],
}
CHORAL_NAMES = ("rehearsal", "motet", "hymn")


def sound(name="take", tune=TUNE):
    if name in CHORAL_NAMES:
        return sum(voice(line, rate=5 + n / 3) for n, line in enumerate(CHORALE.values())) / 2
    sung = with_hiss(voice(tune))
    return sung + piano(len(sung)) if name == "song" else sung


def audio(path, tune=TUNE):
    samples = sound(path.stem, tune).astype("float32")
    if path.suffix != ".m4a":
        soundfile.write(path, samples, RATE)
        return
    with av.open(str(path), "w") as container:
        stream = container.add_stream("aac", rate=RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], format="fltp", layout="mono")
        frame.rate, frame.pts = RATE, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])


def score(path):
    lines = CHORALE if path.stem in CHORAL_NAMES else {"Voice": TUNE}
    parts, beats = {name: written(line) for name, line in lines.items()}, beats_for(written(TUNE))
    if path.suffix == ".mid":
        write_midi(path, parts, beats)
    elif path.suffix == ".musicxml":
        write_musicxml(path, parts, beats, path.stem)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            root = '<rootfiles><rootfile full-path="score.xml"/></rootfiles>'
            archive.writestr("META-INF/container.xml", f"<container>{root}</container>")
            archive.writestr("score.xml", musicxml(parts, beats, path.stem))


def f0(path, tune=TUNE):
    track = sung_track(written(tune))
    write_table(path, {"time": track.time, "frequency": track.frequency})


def notes(path, tune=TUNE):
    write_notes(path, written(tune))


def profile(path):
    f0(table := path.with_suffix(".f0.csv"))
    save_profile(adapt(table), path)


def takes(folder):
    """As the transcript in docs/running.md has them: Ben sings a tone low, and Cy has no score."""
    for name, shift in (("ana", 0), ("ben", -2), ("cy", 3)):
        audio(folder / f"{name}.wav", TUNE + shift)
    for name in ("ana", "ben"):
        write_table(folder / f"{name}.score.csv", {"pitch": TUNE})


def labels(folder):
    for name, shift in (("ana", 0), ("ben", -2), ("cy", 3)):
        notes(folder / f"{name}.notes.csv", TUNE + shift)


def recordings(folder):
    for number in range(2):
        audio(folder / f"{number}.wav", TUNE + number)


def scores(folder):
    score(folder / "hymn.mid")


def training_data(root):
    """Three singers, so that one falls to each split, in the layout of docs/training.md."""
    for folder in ("solo", "pop", "karaoke/voice", "karaoke/backing"):
        (root / folder).mkdir(parents=True)
    for number in range(3):
        tune = np.tile(TUNE + number, 2)
        audio(root / f"solo/{number}.wav", tune)
        notes(root / f"solo/{number}.notes.csv", tune)
        f0(root / f"pop/{number}.f0.csv", tune)
        notes(root / f"pop/{number}.notes.csv", tune)
        beats = beats_for(written(tune))
        write_table(root / f"pop/{number}.beats.csv", {"time": beats.time, "beat": beats.beat})
        audio(root / f"karaoke/voice/{number}.wav", TUNE[::-1] - 3 * number)
        soundfile.write(root / f"karaoke/backing/{number}.wav", piano(5 * RATE), RATE)
    shutil.copytree(root / "solo", root / "lyrics")
    for folder in ("pop", "karaoke"):
        (root / folder / "singers.csv").write_text("id,singer\n0,Ana\n1,Ben\n2,Cy\n")


FOLDERS = {
    "takes": takes,
    "labels": labels,
    "ana": recordings,
    "ben": recordings,
    "more": recordings,
    "corpus": recordings,
    "my-scores": scores,
    "data": training_data,
    "DATA": training_data,
}
FILES = {
    (".wav", ".flac", ".mp3", ".ogg", ".m4a"): audio,
    (".musicxml", ".mxl", ".mid"): score,
    (".f0.csv",): f0,
    (".notes.csv",): notes,
    (".json",): profile,
}


def provide(word, store):
    """Put what a word names in the working folder, if it is something that the reader would bring.

    A path with a folder in it is never made, since an earlier command must have written it.
    """
    name = word.removesuffix("/")
    make = FOLDERS.get(name) or next((f for ends, f in FILES.items() if name.endswith(ends)), None)
    if make is None or "/" in name or Path(name).exists():
        return
    if not (store / name).exists():
        if name in FOLDERS:
            (store / name).mkdir()
        make(store / name)
    (shutil.copytree if name in FOLDERS else shutil.copy)(store / name, name)
