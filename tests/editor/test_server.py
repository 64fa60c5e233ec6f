"""The server answers only its own page, and gives it every format."""

import http.client
import json
import re
import socket
from typing import NamedTuple
from urllib.parse import urlsplit

import mido
import numpy as np
import pytest

from sbs_torch._values import midi_to_hz
from sbs_torch.cli.options import _FORMATS
from sbs_torch.editor import sound
from sbs_torch.io.scores.reading import read_score
from sbs_torch.io.tables.kinds import read_notes, write_table
from sbs_torch.pipelines.correct.exports import ENDINGS
from sbs_torch.pipelines.grids import GridChoice


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: http.client.HTTPMessage

    def json(self):
        return json.loads(self.body)


def ask(address, path="", body=None, **headers):
    """A path that starts with a slash goes without the token."""
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.hostname, parts.port)
    text = body if body is None or isinstance(body, str) else json.dumps(body)
    target = path if path.startswith("/") else parts.path + path
    connection.request("GET" if body is None else "POST", target, text, headers)
    response = connection.getresponse()
    reply = Reply(response.status, response.read(), response.headers)
    connection.close()
    return reply


def edit(address, kind, span, **fields):
    revision = ask(address, "takes/0/draft").json()["revision"]
    return ask(
        address, "takes/0/draft", {"kind": kind, "span": span, "revision": revision} | fields
    )


def test_only_the_printed_address_is_answered(workspace, serve):
    address, other = serve(workspace()), serve(workspace())
    parts = urlsplit(address)
    assert parts.hostname == "127.0.0.1"
    assert len(parts.path) > 20
    page = ask(address)
    assert b"<canvas" in page.body
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
    assert ask(address, Host=f"localhost:{parts.port}").status == 200
    assert ask(address, Origin=f"http://{parts.netloc}").status == 200
    for path in ("/", "/main.js", "/status", "/%C3%A9/", parts.path[:-2], urlsplit(other).path):
        assert ask(address, path).status == 403
    revision = ask(address, "takes/0/draft").json()["revision"]
    for headers in (
        {"Host": f"example.invalid:{parts.port}"},
        {"Host": urlsplit(other).netloc},
        {"Origin": "http://example.invalid"},
        {"Origin": f"http://{urlsplit(other).netloc}"},
        {"Origin": "null"},
    ):
        deletion = {"kind": "delete", "span": [0, 9], "revision": revision}
        assert ask(address, **headers).status == 403
        assert ask(address, "takes/0/draft", deletion, **headers).status == 403
    assert ask(address, "takes/0/draft").json()["revision"] == revision


def test_only_the_page_and_the_given_takes_are_served(workspace, serve):
    address = serve(workspace())
    for path in ("server.py", "../server.py", "..%2Fserver.py", "..", "take.notes.csv", "takes/1"):
        assert ask(address, path).status == 404
    assert ask(address, "takes/0/download/..%2Ftake.wav").status == 404


def test_a_bad_edit_gets_a_sentence_and_changes_nothing(workspace, serve):
    address = serve(workspace())
    edit(address, "accept", [1, 1.5])
    before = ask(address, "takes/0/draft").body
    for kind, span, fields, message in (
        ("put", [0.5, 1], {"notes": [[0.5, 1.2, 60, 60]]}, "set or accepted"),
        ("put", [0.5, 1], {"notes": [[0.9, 0.5, 60, 60]]}, "at least 20 ms"),
        ("put", [0.5, 1], {"notes": [[0.5, 0.9, float("nan"), 60]]}, "out of range"),
        ("put", [0.5, 1], {"notes": []}, "select a note"),
        ("add", [3.8, 60], {}, "within the recording"),
        ("transpose", [0.5, 1], {"semitones": 100}, "1 to 127"),
        ("check", [3, "4"], {}, "number"),
        ("check", [3.9, 3.8], {}, "select a passage"),
        ("split", [0, 0], {"time": 0.1}, "no note"),
        ("redo", None, {}, "nothing to redo"),
        ("_check", [0, 1], {}, "not an edit"),
    ):
        reply = edit(address, kind, span, **fields)
        assert (reply.status, message in reply.body.decode()) == (422, True), message
    assert [ask(address, "takes/0/draft", text).status for text in ("{", "[]", "{}")] == [
        *(400, 400, 409)
    ]
    assert ask(address, "takes/0/draft").body == before


def test_every_format_holds_the_corrections(workspace, serve, tmp_path):
    """On beats 1.5 s apart, the notes are triplets."""
    write_table(beats := tmp_path / "beats.csv", {"time": 0.5 + 1.5 * np.arange(4)})
    address, tune = serve(workspace(grid=GridChoice(beats), meter="4/4")), [60, 62, 70, 65, 67, 64]
    edit(address, "transpose", [1.5, 2], semitones=6)
    assert ENDINGS.keys() >= {*_FORMATS, "f0", "plot"}
    files = {}
    for kind, ending in ENDINGS.items():
        reply = ask(address, f"takes/0/download/{kind}")
        assert reply.headers["Content-Disposition"].endswith(f"''take{ending}"), reply.body
        files[kind] = tmp_path / (kind + ending)
        files[kind].write_bytes(reply.body)
    assert files["csv"].read_bytes() == (tmp_path / "out/take.notes.csv").read_bytes()
    assert read_notes(files["audacity"]).midi.tolist() == tune
    for kind in ("midi", "bends", "musicxml"):
        assert read_score(files[kind]).pitch.tolist() == tune
    assert np.diff(read_score(files["musicxml"]).onset) == pytest.approx(1 / 3)
    assert any(message.type == "pitchwheel" for message in mido.MidiFile(files["bends"]))
    assert '"A#4"' in files["textgrid"].read_text()
    assert json.loads(files["jams"].read_text())["annotations"][0]["sandbox"]["midi"] == tune
    assert files["svg"].read_text().count('class="note"') >= 6
    assert files["f0"].read_text().startswith("time,frequency")
    assert files["plot"].read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("level", [0, 2])
def test_the_spectrogram_is_bright_at_the_notes(opened, level):
    tile = np.frombuffer(opened.sound.tile(level, 0), np.uint8).reshape(-1, sound.TILE_COLUMNS)
    pitch = sound.HIGHEST - (np.arange(len(tile)) + 0.5) / sound.ROWS_A_SEMITONE
    for frame, sung in ((72, 60), (272, 67)):
        assert pitch[(tile[:, frame >> level] * (pitch < 70)).argmax()] == pytest.approx(
            sung, abs=0.3
        )
    assert not tile[:, 20 >> level].any()


def test_the_command_serves_until_it_is_interrupted(sbs, tmp_path, monkeypatch, capsys):
    """With an F0 table, and a take that is not audio."""
    time = np.arange(200) / 100
    hertz = midi_to_hz(np.where(time < 1, 60, 64)) * (abs(time - 1) < 0.8)
    write_table(tmp_path / "takes/a.f0.csv", {"time": time, "frequency": hertz})
    (tmp_path / "takes/b.wav").write_text("not audio")
    opened = []

    def use():
        address = re.search(r"^http://127\.0\.0\.1:\d+/\S+$", capsys.readouterr().out, re.M)[0]
        opened.extend(ask(address, f"takes/{index}") for index in range(2))
        opened.append(edit(address, "delete", [0, 1]))
        raise KeyboardInterrupt

    monkeypatch.setattr("sbs_torch.cli.edit._wait", use)
    assert sbs("edit", "takes", "-o", "out", "--no-browser").status == 130
    assert [reply.status for reply in opened] == [200, 422, 200]
    assert b"b.wav: not audio" in opened[1].body
    assert read_score(tmp_path / "out/a.mid").pitch.tolist() == [64]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = sbs("edit", "takes", "-o", "out", "--no-browser", "--port", taken.getsockname()[1])
    assert (run.status, "cannot be used" in run.err) == (1, True)
