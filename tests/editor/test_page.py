"""The page, in a real browser. What it does is judged by the files that the server writes."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from sbs_torch import load_profile
from sbs_torch.editor.server import serving
from sbs_torch.io.tables.kinds import read_checked, read_notes
from sbs_torch.pipelines.correct.draft import Draft

TUNE = [60, 62, 64, 65, 67, 64]
MODULES = """Object.assign({}, ...await Promise.all(
  ["state", "view", "session", "player"].map((name) => import(`./${name}.js`))))"""
# Keeps each block that is sent to the speakers.
LISTENER = """window.heard = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (when) {
  heard.push(...this.buffer.getChannelData(0));
  start.call(this, when);
};"""


@pytest.fixture(scope="module")
def browser():
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.syspath_prepend(Path(__file__).parents[2] / "scripts")
        from chromium import NoBrowser, chromium

        try:
            browser = stack.enter_context(chromium())
        except NoBrowser as reason:
            pytest.skip(str(reason))
        yield browser.new_context(viewport={"width": 900, "height": 560})


class Tab:
    def __init__(self, browser, address, out):
        self.page, self._out, self.faults = browser.new_page(), out, []
        origin = address.rsplit("/", 2)[0]
        self.page.set_default_timeout(60_000)
        self.page.on("pageerror", self.faults.append)
        self.page.on("request", lambda r: origin in r.url or self.faults.append(r.url))
        self.page.add_init_script(LISTENER)
        self.page.goto(address)
        self.until("m.state.take")

    def value(self, expression):
        return self.page.evaluate(f"async () => {{ const m = {MODULES}; return {expression}; }}")

    def until(self, condition):
        self.value(f"""new Promise((done, fail) => {{
          setTimeout(() => fail(new Error("it never came true")), 60000);
          (function check() {{ {condition} ? done() : setTimeout(check, 10); }})();
        }})""")

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.until("!m.isBusy()")

    def place(self, time, pitch):
        box = self.page.locator("#roll").bounding_box()
        x, y = self.value(f"[m.xOf({time}), m.yOf({pitch})]")
        return box["x"] + x, box["y"] + y

    def drag(self, start, end):
        self.page.mouse.move(*self.place(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.place(*end), steps=2)
        self.page.mouse.up()
        self.press()

    def double_click(self, time, pitch):
        self.page.mouse.dblclick(*self.place(time, pitch))
        self.press()

    def listen(self, *keys):
        self.value("void (heard.length = 0)")
        self.press(*keys)
        self.until("heard.length && !m.isPlaying()")
        return np.array(self.value("heard.join()").split(","), float)

    def notes(self, name="take"):
        return read_notes(self._out / f"{name}.notes.csv")


@pytest.fixture
def tab(browser, tmp_path):
    tabs = []

    def open_tab(address):
        tabs.append(Tab(browser, address, tmp_path / "out"))
        return tabs[-1]

    yield open_tab
    for one in tabs:
        one.page.close()
        assert not one.faults


def test_everything_by_keyboard(workspace, serve, tab, tmp_path):
    tab = tab(serve(workspace()))
    first = tab.notes()
    tab.press("h", "n")
    assert tab.value("m.selected()[0].index") == first.confidence.argmin()
    tab.press("Home", "ArrowRight", "Enter", "ArrowUp", "Alt+ArrowUp", "Shift+W", "e", "e", ".")
    notes = tab.notes()
    assert notes.midi.tolist() == [60, 63, 64, 65, 67, 64]
    assert notes.pitch[1] - first.pitch[1] == pytest.approx(1.1)
    assert notes.onset[1] - first.onset[1] == pytest.approx(0.06)
    assert notes.offset[1] - first.offset[1] == pytest.approx(-0.01)
    tab.press(*["Shift+Q"] * 4)  # as far as the accepted note, which stays
    assert tab.notes().onset[1] == tab.notes().offset[0] == first.offset[0]
    tab.press("ArrowRight", *["Alt+ArrowRight"] * 5, "s")
    assert tab.notes().onset[3] == pytest.approx(tab.notes().onset[2] + 0.1)
    tab.press("Shift+ArrowLeft", "Shift+R")  # the joint
    assert tab.notes().offset[2] == pytest.approx(tab.notes().onset[2] + 0.15)
    tab.press("j", "ArrowRight", "Delete")
    assert tab.notes().midi.tolist() == [60, 63, 64, 67, 64]
    tab.press("a")
    assert tab.notes().midi.tolist() == [60, 63, 64, 65, 67, 64]
    tab.press("Control+z", "Control+z", "Control+Shift+z")
    assert tab.notes().midi.tolist() == [60, 63, 64, 67, 64]
    checked = tmp_path / "out/take.checked.csv"
    assert read_checked(checked).tolist() == [[first.onset[0], first.offset[0]]]
    tab.press("Control+a", "c")
    assert read_checked(checked)[0] == pytest.approx([0, 4], abs=0.02)

    tab.page.reload()
    tab.until("m.state.take")
    assert tab.value("m.state.draft.notes.map((note) => note.midi)") == [60, 63, 64, 67, 64]
    tab.press("Control+z")
    assert len(read_checked(checked)) == 1
    with tab.page.expect_download() as download:
        tab.press("d", "1")
    assert download.value.suggested_filename == "take.notes.csv"
    assert download.value.path().read_bytes() == (tmp_path / "out/take.notes.csv").read_bytes()


def test_everything_by_mouse(workspace, serve, tab, tmp_path):
    tab = tab(serve(workspace()))
    first = tab.notes()
    tab.drag((0.7, 60), (0.7, 57))
    tab.drag((0.7, 57), (0.6, 57))
    tab.drag((first.offset[1] - 0.01, 62), (first.offset[1] - 0.21, 62))
    notes = tab.notes()
    assert notes.midi.tolist() == [57, *TUNE[1:]]
    assert notes.onset[0] - first.onset[0] == pytest.approx(-0.1)
    assert notes.offset[:2] - first.offset[:2] == pytest.approx([-0.1, -0.2])
    tab.double_click(1.7, 64)
    assert tab.notes().onset[3] == pytest.approx(1.7)
    tab.drag((1.4, 72), (2.0, 72))
    tab.page.click("[data-command=join]")
    tab.page.click("[data-command=check]")
    tab.press()
    tab.page.mouse.click(*tab.place(2.7, 67))
    tab.page.click("[data-command=delete]")
    tab.press()
    tab.page.keyboard.down("Shift")
    tab.drag((3.6, 70), (3.9, 70))
    tab.page.keyboard.up("Shift")
    tab.page.fill("[name=offset]", "3.8")
    tab.page.mouse.click(*tab.place(0.6, 57))
    tab.press()
    notes = tab.notes()
    assert notes.midi.tolist() == [57, 62, 64, 65, 64, 70]
    assert (notes.onset[-1], notes.offset[-1]) == (3.6, 3.8)
    assert read_checked(tmp_path / "out/take.checked.csv")[0] == pytest.approx(
        [1.5, 1.95], abs=0.05
    )
    scale = tab.value("m.view.scale")
    tab.page.keyboard.down("Control")
    tab.page.mouse.wheel(0, -100)
    tab.until(f"m.view.scale > {scale}")


def test_the_audio_and_the_notes_are_played_in_tune_at_any_speed(workspace, serve, tab):
    def pitch(samples):
        power = abs(np.fft.rfft(samples * np.hanning(len(samples)), 32000))[:800]
        return 69 + 12 * np.log2(power.argmax() / 2 / 440)

    tab = tab(serve(workspace()))
    tab.press("h", "ArrowRight", "ArrowUp", "ArrowUp")
    seconds = tab.notes().offset[0] - tab.notes().onset[0]
    audio, notes, both = (tab.listen(key, "p") for key in "123")
    assert len(audio) == pytest.approx(16000 * seconds, abs=2)
    assert [pitch(audio), pitch(notes)] == pytest.approx([60, 62], abs=0.25)
    assert both == pytest.approx(audio + notes, abs=1e-5)
    slow = tab.listen("1", "t", "t", "p")
    assert len(slow) == pytest.approx(2 * len(audio), abs=4)
    assert pitch(slow) == pytest.approx(60, abs=0.25)
    assert slow.std() == pytest.approx(audio.std(), rel=0.1)
    tab.press("t", "t", "l")
    tab.until("m.playhead() > 1")
    tab.until("m.isPlaying() && m.playhead() < 0.9")


def test_a_second_tab_and_a_lost_server_are_noticed(workspace, tab):
    with serving(workspace()) as address:
        first, second = tab(address), tab(address)
        unchanged = second.value("m.state.draft.revision")  # so that polling tells it nothing
        second.page.route("**/revision", lambda route: route.fulfill(json=unchanged))
        first.press("ArrowRight", "Delete")
        second.press("ArrowRight", "ArrowUp")
        assert "your last edit was not made" in second.page.inner_text("#banner")
        assert second.notes().midi.tolist() == TUNE[1:]
        second.press("ArrowRight", "Delete")
        first.until("m.state.draft.notes.length === 4")
        assert "another tab" in first.page.inner_text("#banner")
    first.press("ArrowRight", "Delete")
    assert first.page.inner_text("#saved") == "Not saved"
    assert first.value("m.state.draft.notes.length") == len(first.notes()) == 4


def test_file_names_stay_text(workspace, serve, tab):
    name = '<img src=x onerror=alert(1)> & "é" #1?'
    tab = tab(serve(workspace("a", name)))
    tab.press("PageDown")
    tab.until("m.state.index === 1 && m.state.take")
    assert tab.page.inner_text("h1") == name
    assert tab.page.locator("#takes span").all_inner_texts() == ["a", name]
    assert tab.page.locator("img").count() == 1  # the icon
    tab.press("ArrowRight", "Delete")
    assert (len(tab.notes("a")), len(tab.notes(name))) == (6, 5)


def test_the_button_learns_from_what_is_checked_and_redoes_the_rest(
    workspace, serve, tab, tmp_path
):
    """The two takes are namesakes, and are known by their folders."""
    takes, out = workspace("monday/take", "friday/take"), tmp_path / "out"
    friday = takes.takes[1]
    friday.files.start(Draft(friday.current()[0].notes[:2]))
    tab = tab(serve(takes))
    tab.page.click("[data-command=learn]")
    tab.press()
    assert "Check a passage first" in tab.page.inner_text("#toast")
    tab.press("h", "ArrowRight", "Enter", "Enter", "Enter", "Enter", "Delete")
    corrected = (out / "monday_take.notes.csv").read_bytes()
    tab.page.click("[data-command=learn]")
    tab.until("m.state.status.rounds")
    report = tab.page.inner_text("#banner")
    assert "4 corrected notes" in report
    assert "1 untouched take again" in report
    assert takes.singer == workspace().singer == out / "learned.json"
    assert load_profile(takes.singer).heard.takes == 1
    assert tab.notes("friday_take").midi.tolist() == TUNE
    assert (out / "monday_take.notes.csv").read_bytes() == corrected
