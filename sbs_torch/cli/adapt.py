"""``sbs adapt``"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sbs_torch._values import InputError
from sbs_torch.cli.console import print_line, print_warning, show_progress
from sbs_torch.cli.options import Accompaniment, Debug, Device, Seed, Tracker
from sbs_torch.io.files import AUDIO_SUFFIXES, Recording, find_inputs, table_suffixes
from sbs_torch.io.profiles import check_replaceable
from sbs_torch.pipelines.runner.job import Summary, count
from sbs_torch.pipelines.runner.outcomes import Success, attempt

if TYPE_CHECKING:
    from sbs_torch.pipelines.adapt import Hearing


def adapt(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="RECORDINGS...", help="One singer's audio files, X.f0.csv tables, or folders."
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="NAME.json", help="The profile to write.")
    ],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="TEXT", help="The singer's name; the file's unless given."),
    ] = None,
    labels: Annotated[
        Path | None,
        typer.Option(
            "--labels",
            metavar="DIR",
            help="Where the corrected X.notes.csv are, if not beside the takes; sbs edit's -o.",
        ),
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            "--model",
            metavar="NAME|PATH",
            help="default, bayes (untrained), a population.json, or a network to adapt.",
        ),
    ] = "default",
    accompaniment: Accompaniment = "auto",
    tracker: Tracker = None,
    device: Device = "cpu",
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Fit a singer's profile from a few takes, and learn from their corrected notes.

    X.notes.csv, beats and scores beside the takes are used.

    Example: sbs adapt takes/ -o ana.json
    """
    recordings = find_inputs(inputs, AUDIO_SUFFIXES, table_suffixes("f0"))
    check_replaceable(output)
    if output.resolve() == Path(model).resolve():
        raise InputError(f"{output}: is an input and will not be overwritten; choose another name")
    if output.suffix.lower() != ".json":
        raise typer.BadParameter("name a .json file", param_hint="--output")

    from sbs_torch.pipelines.adapt import Adapter
    from sbs_torch.pipelines.profiles import save_profile

    adapter = Adapter(
        model, tracker.value if tracker else None, device, seed, accompaniment, labels
    )
    hearings: list[Hearing] = []

    def hear(recording: Recording) -> Success:
        hearings.append(hearing := adapter.hear(*recording))
        return Success(recording, _summary(hearing))

    try:
        show_progress((attempt(hear, take) for take in recordings), len(recordings), debug)
    except typer.Exit:
        if not hearings:
            raise
        if output.exists():
            print_warning(f"{output}: is left as it was, because a take failed")
            raise
    profile = adapter.fit(hearings, name or output.stem)
    save_profile(profile, output)
    print_line(f"{count(len(hearings), 'take')} -> {output}")
    print_line(profile.gain)
    if not profile.heard.with_beats:
        print_line("No take had beats, so timing was not measured.")
    if not profile.heard.with_scores:
        print_line("No take had a score, so the accuracy of intervals was not measured.")
    if len(hearings) < len(recordings):
        raise typer.Exit(1)


def _summary(hearing: Hearing) -> Summary:
    used = {"beats": hearing.beats, "score": hearing.score if hearing.passages else None}
    sources = [f"{role} from {file.name}" if file else f"no {role}" for role, file in used.items()]
    sources += [f"corrections from {hearing.labels.name}"] if hearing.labels else []
    unused = f"{hearing.score}: is not used, as the take does not follow it"
    warnings = [unused] if hearing.score and not hearing.passages else []
    warnings += [hearing.warning] if hearing.warning else []
    heard = f", {hearing.remark}" if hearing.remark else ""
    return Summary(f"{count(hearing.notes, 'note')} ({', '.join(sources)}){heard}", warnings)
