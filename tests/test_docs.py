"""The examples in the README and the docs run, and what the pages name exists."""

import csv
import re
import shutil
from pathlib import Path

import pytest
import soundfile
from examples import (
    COMMANDS,
    FENCE,
    PAGES,
    ROOT,
    WRITES,
    Reader,
    examples_in,
    sections_of,
    spans_in,
)
from omegaconf import OmegaConf
from tones import RATE, voice

from sbs_torch.cli import main

PYTHON = {
    page: "\n".join(blocks)
    for page, text in PAGES.items()
    if (blocks := [block for kind, block in FENCE.findall(text) if kind == "python"])
}
NAMED = {word for text in PAGES.values() for span in spans_in(text) for word in span.split(",")}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "-o", str(folder)])
    return folder


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


@pytest.fixture
def reader(sbs, pytestconfig, store, scripts, small_choir):
    return Reader(sbs, pytestconfig, store)


def test_a_users_encoder_learns_through_the_layer():
    names = {}
    exec(PYTHON["docs/your-network.md"], names)
    assert names["losses"][-1] < 0.2 * names["losses"][0]
    assert all(weight.grad.abs().sum() > 0 for weight in names["encoder"].parameters())
    assert (names["best"].states == names["truth"])[names["mask"]].float().mean() > 0.95
    assert names["spans"][0].tolist() == [[first, first + 6] for first in range(0, 48, 6)]


@pytest.mark.parametrize("real", [False, True])
def test_an_equaliser_learns_through_the_note_model(request, tmp_path, monkeypatch, real):
    monkeypatch.chdir(tmp_path)
    if real:
        shutil.copy(request.getfixturevalue("shared_data") / "solo/1072.flac", "take.flac")
    else:
        soundfile.write("take.flac", voice([60, 62, 64, 60]), RATE)
    names = {}
    exec(PYTHON["docs/notes-layer.md"], names)
    assert len(names["notes"][0]) >= 4
    assert names["losses"][-1] < 0.95 * names["losses"][0]


@pytest.mark.parametrize(
    "page", sorted(PYTHON.keys() - {"docs/your-network.md", "docs/notes-layer.md"})
)
def test_examples_run_after_the_demo(demo, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo, "out")
    exec(PYTHON[page], {})


def follow(reader, text):
    for example in examples_in(text):
        try:
            reader.typed(example)
        except BaseException as error:
            error.add_note(f"in the example: {example.line}")
            raise
    for span in spans_in(text):
        if re.match(r"(sbs|python|pytest|pip|uv|tensorboard) ", span):
            try:
                reader.checked(span)
            except BaseException as error:
                error.add_note(f"in the text: {span}")
                raise


@pytest.mark.parametrize("page", PAGES)
def test_a_page_can_be_followed_from_top_to_bottom(reader, page):
    follow(reader, PAGES[page])
    for table in Path().glob("*/*.*.csv"):
        with table.open(encoding="utf-8") as file:
            assert set(next(csv.reader(file))) <= NAMED, f"no page names a column of {table}"


@pytest.mark.parametrize(
    ("page", "right", "wrong", "complaint"),
    [
        ("docs/transcribe.md", "-o out --plot", "-o out --plots", "No such option"),
        ("docs/align.md", "--score song.musicxml", "--score out/song.mid", "song.mid"),
        ("docs/notation.md", "musicxml,svg", "musicxml,pdf", "'pdf' is not one of"),
        ("docs/training.md", "data.root=data", "data.folder=data", "no setting 'data.folder'"),
        ("docs/running.md", "2 of 3", "3 of 3", "2 of 3"),
        ("docs/benchmarks.md", "notation.lyrics", "notation.words", "no job or table"),
        ("README.md", ".[dev]", ".[develop]", "develop"),
        ("README.md", "python3 -m venv", "virtualenv", "how to check virtualenv"),
    ],
)
def test_a_wrong_example_fails(reader, page, right, wrong, complaint):
    assert right in PAGES[page]
    with pytest.raises(Exception, match=complaint):
        follow(reader, PAGES[page].replace(right, wrong))


def test_a_file_that_is_not_written_is_missed(reader, monkeypatch):
    monkeypatch.setitem(WRITES["intended"], "--plot", "intended.svg")
    with pytest.raises(AssertionError, match=r"intended\.svg was not written"):
        follow(reader, PAGES["docs/intended.md"])


def test_the_files_that_are_looked_for_are_those_that_the_pages_name():
    endings = {x for files in WRITES.values() for group in files.values() for x in group.split()}
    assert {f"X.{ending}" for ending in endings} <= NAMED


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_a_help_parse(reader, command):
    examples = re.findall("Example: (.*)", COMMANDS[command].help)
    assert examples
    for example in examples:
        reader.checked(example)


@pytest.mark.parametrize("page", PAGES)
def test_flags_and_config_keys_in_the_text_exist(page):
    options = [option for command in COMMANDS.values() for option in command.params]
    known = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    for script in ROOT.glob("scripts/*.py"):
        known.update(re.findall(r"--[a-z-]+", script.read_text("utf-8")))
    for file in ROOT.glob("conf/*/*.yaml"):
        known.update(f"{file.parent.name}.{key}" for key in OmegaConf.load(file))
    starts = (
        re.match(r"--[a-z-]*[a-z](?![\w-])|(data|model|trainer)\.[a-z_]+", x)
        for x in spans_in(PAGES[page])
    )
    assert {start[0] for start in starts if start} <= {*known, "--help", "model.safetensors"}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    for link, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", PAGES[page])
    ):
        target = (ROOT / page).parent / link if link else ROOT / page
        assert target.exists(), link
        if anchor:
            assert anchor in dict(sections_of(target.read_text("utf-8"))), f"{link}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert [page for page in PAGES if f"]({page})" not in PAGES["README.md"]] == ["README.md"]


def test_the_readmes_figures_are_those_of_the_benchmarks():
    """Each cell's figures are, once rounded, neighbours in one row of the section that it cites."""

    def figures(text):
        return re.findall(r"(?<![\w.])\d+(?:\.\d+)?", text)

    def rounds_to(exact, shown):
        digits = len(shown.partition(".")[2]) or len(shown.rstrip("0")) - len(shown)
        return abs(float(exact) - float(shown)) <= 0.501 * 10**-digits

    table = PAGES["README.md"].partition("## Figures")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in table.splitlines() if line.startswith("|")][2:]
    sections = dict(sections_of(PAGES["docs/benchmarks.md"]))
    assert rows
    for job, _, *cells in rows:
        section = sections[re.search(r"benchmarks\.md#([\w-]+)", job)[1]]
        lines = [figures(line) for line in section.splitlines() if line.startswith("|")]
        for shown in filter(None, map(figures, [job, *cells])):
            runs = (x[at : at + len(shown)] for x in lines for at in range(len(x) - len(shown) + 1))
            assert any(all(map(rounds_to, run, shown)) for run in runs), f"{job}: {shown}"
