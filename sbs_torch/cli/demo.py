"""``sbs demo``"""

from sbs_torch.cli.console import print_line
from sbs_torch.cli.options import Debug, Device, Model, Output, Seed
from sbs_torch.pipelines.runner.job import count


def demo(
    output: Output,
    model: Model = "default",
    device: Device = "cpu",
    seed: Seed = 0,
    debug: Debug = False,
) -> None:
    """Synthesise a sung phrase, transcribe it, and write the audio, notes and plot.

    Example: sbs demo -o out
    """
    from sbs_torch.pipelines.demo import run_demo
    from sbs_torch.pipelines.transcribe.transcriber import Transcriber

    result = run_demo(output, Transcriber(model=model, device=device, seed=seed), seed)
    print_line(
        f"Sang {count(len(result.sung), 'note')} and transcribed {len(result.heard)} "
        f"(F-measure for onset and pitch: {result.f_measure:.2f})."
    )
    for file in result.files:
        print_line(f"  {file}")
