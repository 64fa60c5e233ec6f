"""Scores as singers have them: verses, shared staves, inner repeats, and damaged spare events."""

import re

import music21
import numpy as np
import pytest

from sbs_torch._values import InputError
from sbs_torch.io.scores.reading import read_choir, read_melody, read_score

MARKS = {
    "|:": '<barline location="middle"><repeat direction="forward"/></barline>',
    ":|": '<barline location="middle"><repeat direction="backward"/></barline>',
    ":||": '<barline><repeat direction="backward"/></barline>',
    "[1": '<barline location="middle"><ending number="1" type="start"/></barline>',
    "[2": '<barline location="middle"><ending number="2" type="start"/></barline>',
    "Fine": '<sound fine="yes"/>',
    "D.C.": '<sound dacapo="yes"/>',
}


def bar(text):
    """``60+64*2~:la-,lu`` is a chord two beats long, tied on, with a syllable in two verses.

    ``~60`` ends a tie, ``r`` is a rest, ``&`` starts the next voice and ``&&`` the next staff.
    """
    xml, now, voice, staff = "", 0, 1, 1
    for token in text.split():
        if token in MARKS:
            xml += MARKS[token]
        elif token[0] == "&":
            xml += f"<backup><duration>{now}</duration></backup>"
            now, voice, staff = 0, voice + 1, staff + (token == "&&")
        else:
            form = r"(~?)([\dr+]+)(?:\*(\d))?(~?)(?::(.*))?"
            stop, chord, length, start, words = re.fullmatch(form, token).groups()
            now += int(length or 1)
            for place, key in enumerate(chord.split("+")):
                body = "<rest/>" if key == "r" else pitch(int(key))
                body += f"<duration>{length or 1}</duration><voice>{voice}</voice>"
                body += '<tie type="stop"/>' * len(stop) + '<tie type="start"/>' * len(start)
                body += f"<staff>{staff}</staff>" + (lyrics(words) if words and not place else "")
                xml += f"<note>{'<chord/>' * (place > 0)}{body}</note>"
    return xml


def pitch(key):
    return f"<pitch><step>C</step><alter>{key % 12}</alter><octave>{key // 12 - 1}</octave></pitch>"


def lyrics(words):
    return "".join(
        f'<lyric number="{line}"><syllabic>{"begin" if text[-1] == "-" else "end"}</syllabic>'
        f"<text>{text.rstrip('-')}</text></lyric>"
        for line, text in enumerate(words.split(","), 1)
        if text
    )


@pytest.fixture
def score(tmp_path):
    def write(*parts):
        """Each part is ``name=bar / bar``."""
        names, body = "", ""
        for index, part in enumerate(parts):
            name, _, music = part.rpartition("=")
            names += f'<score-part id="P{index}"><part-name>{name}</part-name></score-part>'
            opening = "<attributes><divisions>1</divisions></attributes>"
            bars = "".join(f"<measure>{opening}{bar(x)}</measure>" for x in music.split("/"))
            body += f'<part id="P{index}">{bars}</part>'
        text = f"<score-partwise><part-list>{names}</part-list>{body}</score-partwise>"
        (path := tmp_path / "a.musicxml").write_text(text, "utf-8")
        return path

    return write


def verses(path, part=None):
    return [" ".join(x or "_" for x in verse) for verse in read_melody(path, part).syllables.T]


def rows(score):
    return np.c_[score.onset, score.duration, score.pitch].tolist()


@pytest.mark.parametrize(
    ("music", "expected"),
    [
        ("60:1.a-,2.c 62:b 64:,d", ["a- b _", "c _ d"]),
        ("60:a,b :|| / 62:c", ["a b c"]),
        ("60:a,b,c,d :|| / 62:e,f", ["a b e", "c d f"]),
        ("60:a,b / 62:refrain", ["a refrain", "b refrain"]),
        ("60:a,b / 62:c / 64:d,e", ["a c d", "b _ e"]),
        ("60~:a-,c ~60:b 62:x,y", ["ab x", "c y"]),
        ("60+67:a 62:_", ["a _"]),
    ],
)
def test_each_verse_has_its_words(score, music, expected):
    assert verses(score(music)) == expected


def test_a_score_without_words_has_none(score):
    assert read_melody(score("60 62")).syllables is None


def test_elided_syllables_and_those_on_grace_notes_are_kept(score):
    path = score("60:X 62")
    elided = "<text>ma</text><elision/><syllabic>begin</syllabic><text>in</text>"
    grace = f"<note><grace/>{pitch(64)}{lyrics('to')}</note>"
    text = (
        path.read_text().replace("<text>X</text>", elided).replace("</note>", f"</note>{grace}", 1)
    )
    path.write_text(text)
    assert verses(path) == ["ma‿in- to"]


def test_a_lied_has_the_words_that_music21_finds():
    path = music21.corpus.getWork("schumann_robert/dichterliebe_no2")
    notes = music21.converter.parse(path, forceSource=True).parts[0].recurse().notes
    expected = [note.lyrics[0].text.strip() for note in notes if note.lyrics]
    found = [text.removesuffix("-") for text in read_melody(path).syllables[:, 0] if text]
    assert found == expected and len(found) > 50


UPPER = "67:a 69:b 62:c 72:d & 64 65 65 r / 64+72:e 67:f 60+64*2:g"
LOWER = "48+55 50+57 52+59 53+60 / 48*2 43*2 & 55*4"


@pytest.mark.parametrize(
    "parts",
    [
        (f"Soprano Alto={UPPER}", f"Tenor Bass={LOWER}"),
        (f"S.A.={UPPER}", f"T/B={LOWER}", "Organ=60+64 / 60+64"),
        (f"Women={UPPER}", f"Men={LOWER}"),
        (f"={UPPER}", f"={LOWER}", "Piano=60+64 / 60+64"),
        *[
            (name + "=" + "/".join(map("&&".center(4).join, zip(*halves, strict=True))),)
            for halves in [(UPPER.split("/"), LOWER.split("/"))]
            for name in ("SATB", "Piano")
        ],
    ],
)
def test_each_voice_of_a_closed_score_is_a_part(score, parts):
    path = score(*parts)
    lines = {voice: read_melody(path, voice) for voice in ("soprano", "Alto", "tenor", "bass")}
    assert {voice: line.pitch.tolist() for voice, line in lines.items()} == {
        "soprano": [67, 69, 62, 72, 72, 67, 64],
        "Alto": [64, 65, 65, 64, 67, 60],  # it crosses, rests, and joins in a unison
        "tenor": [55, 57, 59, 60, 55],
        "bass": [48, 50, 52, 53, 48, 43],
    }
    assert rows(read_melody(path, "1.2")) == rows(lines["Alto"])
    assert verses(path, "alto") == ["a b c e f g"]
    assert verses(path, "bass") == ["a b c d e g"]
    with pytest.raises(InputError, match=r"no part 'treble'.* 1\.2 \(alto\)"):
        read_melody(path, "treble")


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        (
            ["=72+64 74+65", "=55+48 57+50", "Organ=36+43 38"],
            {"soprano": [72, 74], "alto": [64, 65], "tenor": [55, 57], "bass": [48, 50]},
        ),
        (
            ["Soprano=72 74 76 77+72", "Soprano=69", "Oboe=81", "Alto=62"],
            {"soprano1": [72, 74, 76, 77], "soprano2": [69], "alto": [62]},
        ),
        (["Cantus=72", "Tenor=60", "Piano=48"], {"cantus": [72], "tenor": [60]}),
        (["Violin=72", "Bassoon=48"], {"violin": [72], "bassoon": [48]}),
    ],
)
def test_a_choir_is_every_line_that_is_sung(score, parts, expected):
    lines = read_choir(score(*parts))
    assert {name: line.pitch.tolist() for name, line in lines.items()} == expected


def test_a_part_that_divides_has_a_second_line(score):
    path = score("Sopranos=60 62 64 65 / 67 65+69 67*2", "Contralto=55*4 / 55*4")
    assert read_melody(path, "1.2").pitch.tolist() == [60, 62, 64, 65, 67, 65, 67]
    assert read_melody(path, "soprano").pitch.tolist() == [60, 62, 64, 65, 67, 69, 67]
    assert read_melody(path, "alto").pitch.tolist() == [55, 55]


@pytest.mark.parametrize(
    "parts",
    [
        ("Voice=60:la 62:la", "Piano=48*2:L.H."),
        ("Voice=60 62", "Klavier=48*2:cresc."),
        ("=60:la 62:la", "=48:Ped. 48 48 48 / 48 48"),
        ("Flute=60:la 62:la", "Piano=48:Ped. 48 48 48 / 48 48"),
    ],
)
def test_a_stray_word_does_not_make_a_singer(score, parts):
    assert read_melody(score(*parts)).pitch.tolist() == [60, 62]


@pytest.mark.parametrize(
    ("music", "order"),
    [
        ("60*4 / 62*2 :| 64*2 / 65*4", [60, 62, 60, 62, 64, 65]),
        ("60*3 |: 62 / 64*3 :| 65", [60, 62, 64, 62, 64, 65]),
        ("60 |: 62*2 :| 64", [60, 62, 62, 64]),
        ("60*2 [1 62 :| [2 64 / 65*4", [60, 62, 60, 64, 65]),
        ("60*2 Fine :| 62*2 / 64*4 D.C.", [60, 60, 62, 64, 60]),
        (":| 60*2 62*2 :|", [60, 62, 60, 62]),
    ],
)
def test_a_repeat_may_lie_inside_a_bar(score, music, order):
    line = read_melody(score(music))
    assert line.pitch.tolist() == order
    assert line.onset[1:].tolist() == line.duration.cumsum()[:-1].tolist()


def test_a_repeat_inside_a_bar_cuts_every_part_and_keeps_the_beats(score):
    path = score("60*4 / 62*2 :| 64*2", "48*4 / 50*4")
    assert rows(read_score(path, 2)) == [[0, 4, 48], [4, 2, 50], [6, 4, 48], [10, 4, 50]]
    bars, beats = read_score(path).bar_and_beat(np.array([5.0, 6, 12, 13]))
    assert (bars.tolist(), beats.tolist()) == ([2, 1, 2, 2], [2, 1, 3, 4])


@pytest.mark.parametrize(
    ("music", "expected"),
    [
        ("60~ 64~ 67*2~ / ~60+64+67*4", [[0, 8, 60], [1, 7, 64], [2, 6, 67]]),
        ("60~ 64~ ~60+64*2", [[0, 4, 60], [1, 3, 64]]),
        ("60~ r*3 / 60*4", [[0, 1, 60], [4, 4, 60]]),
        ("60~ r*3 / r*4 / ~60*4", [[0, 1, 60], [8, 4, 60]]),
        ("60~ r 60 r / ~60*4", [[0, 1, 60], [2, 1, 60], [4, 4, 60]]),
        ("~60 60~ r*2 :||", [[0, 1, 60], [1, 1, 60], [4, 1, 60], [5, 1, 60]]),
    ],
)
def test_a_tie_may_pass_other_notes_on_its_way_into_a_chord(score, music, expected):
    assert rows(read_score(score(music))) == expected


def midi(folder, *tracks, between=b""):
    chunks = (between + b"MTrk" + len(track).to_bytes(4) + track for track in tracks)
    header = b"MThd\0\0\0\6\0\1" + len(tracks).to_bytes(2) + b"\0\x60"
    (path := folder / "a.mid").write_bytes(header + b"".join(chunks))
    return path


def played(key, before=b""):
    return before + bytes([0, 0x90, key, 80, 0x60, 0x80, key, 0])


def text(content, kind=5, wait=0):
    return bytes([wait, 0xFF, kind, len(content)]) + content


@pytest.mark.parametrize(
    "broken",
    [
        "ff 59 02 08 00",  # eight sharps
        "ff 59 02 00 ff",  # neither major nor minor
        "ff 59 00",
        "ff 54 05 ff ff ff ff ff",  # an offset of no time code
        "ff 00 01 00",
        "ff 20 00",
        "ff 58 02 04 02",  # a time signature without its clocks
        "f0 03 ff 80 f7",
        "b0 07 ff",
        "f4",
        "f2 00 00",
    ],
)
def test_a_broken_event_that_is_not_used_does_no_harm(tmp_path, broken):
    track = played(60) + played(62, b"\0" + bytes.fromhex(broken)) + b"\0\xff\x2f\0\0\0\xff"
    path = midi(tmp_path, track, between=b"XFIH\0\0\0\2ab")
    assert rows(read_melody(path)) == [[0, 1, 60], [1, 1, 62]]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ([b"Hap", b"py ", b"", b"day\r"], "Hap- py _ day"),
        ([b"Hap", b"py", b"-", b" day"], "Hap- py _ day"),
        ([b"Hap-", b"py", b"", b"day"], "Hap- py _ day"),
        ([x.encode() for x in ("schö-", "ne", "", "Müh")], "schö- ne _ Müh"),
        ([x.encode("cp1252") for x in ("schö-", "ne", "", "Müh")], "schö- ne _ Müh"),
        ([x.encode("cp932") for x in "さくら花"], "さ く ら 花"),
    ],
)
def test_midi_lyrics_in_their_usual_spellings(tmp_path, texts, expected):
    track = b"".join(played(60 + index, text(own)) for index, own in enumerate(texts))
    assert verses(midi(tmp_path, track)) == [expected]


def test_a_karaoke_files_words_find_their_melody(tmp_path):
    words = text(b"@KMIDI KARAOKE FILE", 1) + text(b"@TTitle", 1) + text(b"\\Sun", 1)
    words += text(b"ny", 1, 0x5C) + text(b"/day", 1, 0x64)
    bass = bytes([0, 0x91, 40, 80, 0x83, 0, 0x81, 40, 0])
    path = midi(tmp_path, words, bass, b"".join(map(played, (60, 62, 64, 65))))
    assert verses(path) == ["Sun- ny day _"]


def test_a_table_may_have_words(tmp_path):
    (path := tmp_path / "a.score.csv").write_text('pitch,syllable\n60,Hap-\n62,"py,"\n64,\n')
    assert verses(path) == ["Hap- py, _"]
    path.write_bytes("pitch,syllable\n60,茉莉\n".encode("gbk"))
    with pytest.warns(UserWarning, match="a.score.csv: the words are in an unknown code page"):
        assert read_melody(path).syllables is None
