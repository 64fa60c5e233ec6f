"""Makes the pictures in docs/pictures: python scripts/pictures.py [NAME...]

Each is what a command draws for an input that the project's own synthesiser sings, since the
recordings of the benchmarks may not be passed on. A function here leaves its picture in the working
folder, which is a scratch one, and returns its name.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from chromium import chromium
from sbs_torch import Notes, cli
from sbs_torch._values import HOP, SAMPLE_RATE
from sbs_torch.editor.server import serving
from sbs_torch.editor.workspace import Settings, Workspace
from sbs_torch.io.audio.recordings import write_audio
from sbs_torch.io.files import find_inputs
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.tables.kinds import read_notes, write_notes, write_table
from sbs_torch.models._contour import Expression, render_contour
from sbs_torch.models._voice import sing, sing_notes
from sbs_torch.ops import SemiMarkov
from sbs_torch.train.choir.chorales import corpus_folder

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"
WIDTH = 1100  # pixels
# "Amazing Grace" (traditional): each note's pitch and its length in beats.
GRACE = (
    *((62, 1), (67, 2), (71, 0.5), (67, 0.5), (71, 2), (69, 1), (67, 2), (64, 1), (62, 2)),
    *((62, 1), (67, 2), (71, 0.5), (67, 0.5), (71, 2), (69, 1), (74, 5)),
    *((71, 1), (74, 1.5), (71, 0.5), (74, 0.5), (71, 0.5), (67, 2), (62, 1), (64, 1.5), (67, 0.5)),
    *((67, 0.5), (64, 0.5), (62, 2), (62, 1), (67, 2), (71, 0.5), (67, 0.5), (71, 2), (69, 1)),
    (67, 3),
)


def sbs(command: str) -> None:
    try:
        cli.main(command.split())
    except SystemExit as stop:
        if stop.code:
            raise


def notes_of(tune: Sequence[tuple[float, float]], beat: float | np.ndarray) -> Notes:
    """Joined notes from 0.5 s on. ``beat`` is in seconds, for all the notes or for each."""
    pitch, length = np.array(tune, float).T
    edges = 0.5 + np.append(0, np.cumsum(length * beat))
    return Notes(edges[:-1], edges[1:], pitch, pitch.round().astype(int), np.ones(len(pitch)))


def voice(notes: Notes, style: Expression, seed: int) -> np.ndarray:
    generator, frames = torch.Generator().manual_seed(seed), round(notes.offset[-1] / HOP) + 40
    contour = render_contour(notes, style, generator=generator, frames=frames)
    return sing(contour, torch.as_tensor(notes.onset), generator).numpy()


def random_tune(rng: np.random.Generator, widest: int, count: int) -> list[tuple[float, float]]:
    scale, degrees = np.array([55, 57, 59, 60, 62, 64, 65, 67, 69, 71, 72]), [5]
    while len(degrees) < count:
        move = int(rng.integers(1, widest + 1) * rng.choice([-1, 1]))
        degrees += [degrees[-1] + move] if 0 <= degrees[-1] + move < len(scale) else []
    return list(zip(scale[degrees], rng.choice([0.5, 1, 1, 2], count), strict=True))


def transcribe() -> str:
    sbs("demo -o .")
    return "demo.png"


def edit() -> str:
    """A loose singer with a wide scoop, of whom three phrases have been checked."""
    rng, notes = np.random.default_rng(3), notes_of(GRACE, 0.42)
    breath = 0.16 * np.isin(np.arange(len(notes)), (8, 15, 26))
    style = Expression(
        omega=34, shift_cents=rng.normal(0, 18, len(notes)), vibrato_cents=50, scoop_cents=130
    )
    for number in range(1, 5):
        audio = voice(replace(notes, offset=notes.offset - breath), style, number)
        noise = 0.02 * audio.std() * rng.standard_normal(len(audio))
        write_audio(Path(f"takes/grace-{number}.wav"), audio + noise, SAMPLE_RATE)
    workspace = Workspace(find_inputs([Path("takes")], [".wav"]), Path("out"), Settings())
    with serving(workspace) as address, chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 700})
        page.goto(address)
        page.wait_for_selector("#cover", state="hidden")
        for key in ("h", "-", "ArrowRight", *["Enter"] * 22, "ArrowRight", "e", "n"):
            page.keyboard.press(key)
        page.wait_for_timeout(15_000)  # for the edits and the tiles, even on a busy machine
        page.screenshot(path="page.png")
    return "page.png"


def notation() -> str:
    """With two triplets, and a beat that sways between 0.55 and 0.7 s."""
    triplet = (71, 1 / 3), (69, 1 / 3), (67, 1 / 3)
    tune = (*GRACE[:2], *triplet, *GRACE[4:11], *triplet, *GRACE[13:])
    beat = 0.62 + 0.07 * np.sin(np.cumsum([length for _, length in tune]) / 4)
    write_audio(Path("grace.wav"), voice(notes_of(tune, beat), Expression(), 1), SAMPLE_RATE)
    sbs("transcribe grace.wav -o . --format musicxml,svg")
    return "grace.svg"


def intended() -> str:
    """A singer who sinks by a semitone and a half, and misses each note by some 20 cents."""
    notes = notes_of(GRACE, 0.4)
    astray = np.linspace(0, -1.5, len(notes)) + np.random.default_rng(0).normal(0, 0.2, len(notes))
    write_notes(Path("grace.notes.csv"), replace(notes, pitch=notes.pitch + astray))
    sbs("intended grace.notes.csv -o . --plot")
    return "grace.intended.png"


def align() -> str:
    """Sung a tone under the score, with the long notes sagging."""
    score = notes_of(GRACE[:16], 0.6)
    write_notes(Path("grace.score.csv"), score)
    flat = -35.0 * (score.offset - score.onset > 1) + 10
    style = Expression(zeta=0.5, shift_cents=flat, vibrato_cents=45, scoop_cents=120)
    audio = voice(replace(score, pitch=score.pitch - 2), style, 1)
    write_audio(Path("grace.wav"), audio, SAMPLE_RATE)
    sbs("align grace.wav -o . --plot")
    return "grace.aligned.png"


def chorale(quarters: float, cents: Callable[[int, np.ndarray], np.ndarray] | None = None) -> Path:
    """Eight voices in a chorale that was not trained on, ``cents`` off by part and bar."""
    file, voices = corpus_folder() / "bach" / "bwv255.mxl", []
    score = read_score(file)
    assert score.onset is not None and score.duration is not None
    for singer in range(8):
        mine = (score.part == singer % 4) & (score.onset < quarters)
        notes = notes_of(list(zip(score.pitch[mine], score.duration[mine], strict=True)), 0.9)
        if cents is None:
            voices.append(sing_notes(notes, torch.Generator().manual_seed(singer)).numpy())
        else:
            shift = cents(singer % 4, score.bar_and_beat(score.onset[mine])[0])
            voices.append(voice(notes, Expression(shift_cents=shift), singer))
    mix = sum(one[: min(map(len, voices))] / one.std() for one in voices)
    write_audio(Path("chorale.wav"), np.asarray(mix), SAMPLE_RATE)
    return file


def choir(model: str = "default") -> str:
    chorale(16)
    sbs(f"choir chorale.wav -o . --plot --model {model}")
    return "chorale.parts.png"


def choir_intonation() -> str:
    """The choir sinks, the altos are flat in bars 3 and 4, and the sopranos sharp in bar 7."""

    def cents(part: int, bar: np.ndarray) -> np.ndarray:
        return -6.0 * bar - 30 * (part == 1) * np.isin(bar, (3, 4)) + 25 * (part == 0) * (bar == 7)

    Path("chorale.mxl").write_bytes(chorale(np.inf, cents).read_bytes())
    sbs("choir chorale.wav -o . --score chorale.mxl")
    return "chorale.intonation.png"


def choir_paper() -> str:
    return choir("paper")


def follow() -> str:
    """A singer an octave down, who sinks, holds the high note too long, and slows down."""
    written = notes_of(GRACE, 0.5)
    write_notes(
        Path("grace.score.csv"), replace(written, pitch=written.pitch + 12, midi=written.midi + 12)
    )
    beat = np.interp(range(len(GRACE)), [0, 24, len(GRACE)], [0.55, 0.55, 0.85])
    beat[15] *= 1.8
    sung = notes_of(GRACE, beat)
    sung = replace(sung, pitch=sung.pitch - np.linspace(0, 1, len(sung)))
    write_audio(Path("grace.wav"), voice(sung, Expression(), 1), SAMPLE_RATE)
    sbs("follow grace.wav -o . --plot")
    return "grace.follow.png"


def listen() -> str:
    sung = voice(notes_of(GRACE[:16], 0.55), Expression(), 1)
    write_audio(Path("grace.wav"), sung, SAMPLE_RATE)
    sbs("listen grace.wav -o . --plot --no-json")
    return "grace.png"


def singers() -> str:
    """Ana is flat, late and stepwise. Ben is higher and earlier, and leaps more."""
    rng = np.random.default_rng(0)
    for name, cents, late, widest, vibrato in (
        ("Ana", -25, 0.04, 1, 15),
        ("Ben", 10, -0.02, 4, 60),
    ):
        for take in range(4):
            notes, stem = notes_of(random_tune(rng, widest, 40), 0.5), f"{name}/take{take}"
            timed = replace(notes, onset=notes.onset + late, offset=notes.offset + late)
            style = Expression(shift_cents=rng.normal(cents, 12, 40), vibrato_cents=vibrato)
            write_audio(Path(f"{stem}.wav"), voice(timed, style, take), SAMPLE_RATE)
            write_notes(Path(f"{stem}.notes.csv"), notes)
            write_table(Path(f"{stem}.beats.csv"), {"time": np.arange(0.5, notes.offset[-1], 0.5)})
        sbs(f"adapt {name} -o {name}.json")
    sbs("profile Ana.json Ben.json --plot profiles.png")
    return "profiles.png"


def corrections() -> str:
    """A labeller who starts notes 60 ms before the vowel, and ends them at two thirds."""
    rng = np.random.default_rng(0)
    for take in range(5):
        sung = notes_of(random_tune(rng, 2, 24), 0.45)
        write_audio(Path(f"take{take}.wav"), voice(sung, Expression(), 1), SAMPLE_RATE)
        labels = replace(sung, onset=sung.onset - 0.06, offset=(sung.onset + 2 * sung.offset) / 3)
        write_notes(Path(f"take{take}.notes.csv"), labels)
    sbs("adapt take0.wav take1.wav take2.wav take3.wav -o ana.json")
    sbs("transcribe take4.wav -o before")
    sbs("transcribe take4.wav -o after --singer ana.json")
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    titles = {"before": "Without a profile", "after": "After four corrected takes"}
    for axes, (folder, title) in zip(figure.subplots(2, sharex=True), titles.items(), strict=True):
        found = read_notes(Path(folder, "take4.notes.csv"))
        for notes, colour, width in ((labels, "0.8", 14), (found, "tab:blue", 4)):
            axes.hlines(notes.pitch, notes.onset, notes.offset - 0.02, colour, linewidth=width)
        axes.set(title=title, xlim=(0, 7), ylabel="MIDI")
        axes.margins(y=0.12)
    axes.set_xlabel("time (s)")
    figure.savefig("corrections.png")
    return "corrections.png"


def training() -> str:
    """What TensorBoard is given in a short run on 16 synthesised takes."""
    rng = np.random.default_rng(0)
    for take in range(16):
        notes = notes_of(random_tune(rng, 3, 20), 0.4)
        audio = sing_notes(notes, torch.Generator().manual_seed(take)).numpy()
        write_audio(Path(f"data/solo/{take}.wav"), audio, SAMPLE_RATE)
        write_notes(Path(f"data/solo/{take}.notes.csv"), notes)
    short = "model.width=16 data.copies=0 data.budget=1500 data.steps_per_epoch=15"
    quiet = "trainer.max_epochs=8 trainer.log_every_n_steps=2 trainer.enable_progress_bar=false"
    sbs(f"train experiment=free_time data.root=data output=run {short} {quiet}")
    log, figure = (
        EventAccumulator("run/tensorboard").Reload(),
        Figure((11, 3), layout="constrained"),
    )
    tags = ["loss/chain"], ["validation/COn", "validation/COnP", "validation/COnPOff"]
    for axes, group in zip(figure.subplots(1, 2), tags, strict=True):
        for tag in group:
            axes.plot(*zip(*((x.step, x.value) for x in log.Scalars(tag)), strict=True), label=tag)
        axes.set_xlabel("step")
        axes.legend()
    figure.savefig("training.png")
    return "training.png"


def kernels() -> str:
    """Five states heard through noise: each frame on its own, and then under a chain."""
    generator = torch.Generator().manual_seed(0)
    truth = torch.tensor([0, 2, 4, 3, 1, 2, 0, 3]).repeat_interleave(15)
    emission = 1.5 * (1.5 * torch.eye(5)[truth] + torch.randn(120, 5, generator=generator))
    duration = -(((torch.arange(1.0, 31) - 15) / 5) ** 2) / 2
    chain = SemiMarkov(emission[None], duration[:, None].expand(-1, 5), torch.zeros(5, 5))
    panels = {
        "each frame on its own": (emission.softmax(1), emission.argmax(1)),
        "under a semi-Markov chain": (chain.marginals().states[0], chain.viterbi().states[0]),
    }
    figure = Figure((11, 3.6), layout="constrained")
    for axes, title in zip(figure.subplots(2, sharex=True), panels, strict=True):
        probability, best = panels[title]
        axes.imshow(probability.T, "Blues", aspect="auto", origin="lower", vmin=0, vmax=1)
        axes.plot(best, color="tab:orange", drawstyle="steps-mid", linewidth=1.2)
        axes.set_title(f"{title}: {(best == truth).sum()} of 120 frames right", loc="left")
        axes.set_ylabel("state")
    axes.set_xlabel("frame")
    figure.savefig("kernels.png")
    return "kernels.png"


PICTURES = (
    kernels,
    transcribe,
    edit,
    notation,
    intended,
    align,
    choir,
    choir_intonation,
    choir_paper,
    follow,
    listen,
    singers,
    corrections,
    training,
)


def main() -> None:
    makers = {maker.__name__: maker for maker in PICTURES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(makers)}; all if omitted")
    names = parser.parse_args().names or list(makers)
    if unknown := set(names) - makers.keys():
        parser.error(f"there is no picture {min(unknown)!r}")
    FOLDER.mkdir(exist_ok=True)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            if (made := Path(makers[name]())).suffix == ".svg":
                (FOLDER / f"{name}.svg").write_bytes(made.read_bytes())
                continue
            picture = Image.open(made).convert("RGB")
        picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
        if name != "edit":  # whose dark shades 256 colours cannot hold
            picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
        picture.save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
