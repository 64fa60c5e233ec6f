"""``sbs align``"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from sbs_torch.cli.console import count, listed, print_warning, run_with_progress
from sbs_torch.cli.options import (
    Debug,
    Device,
    Output,
    Part,
    Plot,
    ScoreFile,
    Seed,
    Singing,
    Tracker,
    split_score,
)
from sbs_torch.io.files import AUDIO_SUFFIXES, Recording, find_inputs, table_suffixes
from sbs_torch.io.output_folder import OutputFolder

if TYPE_CHECKING:
    from sbs_torch.pipelines.align import AlignReport


def align(
    inputs: Singing,
    output: Output,
    score: ScoreFile = None,
    part: Part = None,
    plot: Plot = False,
    model: Annotated[
        str, typer.Option(metavar="NAME|PATH", help="default, paper, or a free-time model file.")
    ] = "default",
    shared: Annotated[
        bool, typer.Option("--shared", help="With paper: one zeta, omega and shift for all notes.")
    ] = False,
    tracker: Tracker = None,
    device: Device = "cpu",
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Align singing to its score and measure each note, into X.aligned.csv.

    Neither model draws random numbers.

    Example: sbs align take.wav --score song.musicxml --part soprano -o out --plot
    """
    inputs, score = split_score(inputs, score)
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))
    folder = OutputFolder(output, [*(r.path for r in recordings), *filter(None, [score])])

    from sbs_torch.pipelines.align import Aligner, align_to_folder

    aligner = Aligner(model, tracker.value if tracker else None, device, shared)

    def job(recording: Recording) -> AlignReport:
        report = align_to_folder(recording, aligner, folder, score=score, part=part, plot=plot)
        if not report.alignment.matches:
            print_warning(
                f"{recording.path}: does not seem to be a performance of {report.score}; only "
                f"{report.alignment.agreement:.0%} of the intervals agree, so every confidence is 0"
            )
        return report

    run_with_progress(recordings, job, _summarise, debug)


def _summarise(report: AlignReport) -> str:
    skipped, key = report.alignment.notes["skipped"], report.alignment.transposition
    facts = [f"{count(len(skipped), 'note')} of {report.score.name}"]
    facts += [f"{skipped.sum()} skipped"] if skipped.any() else []
    facts += (
        [f"sung {count(abs(key), 'semitone')} {'higher' if key > 0 else 'lower'}"] if key else []
    )
    return f"{', '.join(facts)} -> {listed(report.files)}"
