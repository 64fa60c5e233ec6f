"""MusicXML scores: notation, playing order, limits and damage."""

import re
import zipfile

import music21
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sbs_torch._values import InputError
from sbs_torch.io.scores import xml_tree
from sbs_torch.io.scores.reading import read_melody, read_score

DOCTYPE = '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML 4.0 Partwise//EN" "p.dtd">'
START, STOP = '<tie type="start"/>', '<tie type="stop"/>'
SIGNS = {
    "|:": '<barline location="left"><repeat direction="forward"/></barline>',
    ":|": '<barline><repeat direction="backward"/></barline>',
    ":|x3": '<barline><repeat direction="backward" times="3"/></barline>',
    ":|always": '<barline><repeat direction="backward" after-jump="yes"/></barline>',
    "]": '<barline><ending number="1" type="stop"/></barline>',
    "$": "<direction><direction-type><segno/></direction-type></direction>",
    "@": "<direction><direction-type><coda/></direction-type></direction>",
}


def note(name, duration=1, extra=""):
    if name is None:
        return f"<note><rest/><duration>{duration}</duration></note>"
    pitch = f"<step>{name[0]}</step><alter>{name.count('#')}</alter><octave>{name[-1]}</octave>"
    return f"<note>{extra}<pitch>{pitch}</pitch><duration>{duration}</duration></note>"


def metre(beats, unit):
    time = f"<time><beats>{beats}</beats><beat-type>{unit}</beat-type></time>"
    return f"<attributes>{time}</attributes>"


def document(*parts, first=1):
    body = ""
    for index, (opening, *others) in enumerate(parts):
        bars = ["<attributes><divisions>1</divisions></attributes>" + opening, *others]
        measures = (f'<measure number="{n}">{bar}</measure>' for n, bar in enumerate(bars, first))
        body += f'<part id="P{index}">{"".join(measures)}</part>'
    return f"{DOCTYPE}<score-partwise>{body}</score-partwise>"


def read(folder, text, reader=read_score):
    (path := folder / "a.musicxml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return reader(path)


def rows(score):
    return np.c_[score.onset, score.duration, score.pitch].tolist()


def sketch(text):
    """Bars between slashes: a letter is a note, ``[1`` an ending, ``a=b`` a playback mark."""

    def element(token):
        if token in SIGNS:
            return SIGNS[token]
        if len(token) == 1:
            return note(token + "4")
        if token[0] == "[":
            return f'<barline location="left"><ending number="{token[1:]}" type="start"/></barline>'
        if "=" in token:
            return '<sound {}="{}"/>'.format(*token.split("="))
        words = token.replace("_", " ")
        return f"<direction><direction-type><words>{words}</words></direction-type></direction>"

    return ["".join(map(element, bar.split())) for bar in text.split("/")]


def compressed(folder, text):
    with zipfile.ZipFile(folder / "a.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
        container = '<container><rootfiles><rootfile full-path="s.xml"/></rootfiles></container>'
        archive.writestr("META-INF/container.xml", container)
        archive.writestr("other.xml", "<other/>")
        archive.writestr("s.xml", text)
    return folder / "a.mxl"


@pytest.mark.parametrize(
    ("written", "order"),
    [
        ("A / B :| / C :| / D", "ABABCCD"),
        ("A / |: B :|x3 / C", "ABBBC"),
        ("|: A / |: B :| / C :|", "ABBCABBC"),
        ("|: A / [1 B / C ] :| / [2 D ] / E :|", "ABCADEE"),
        ("|: A / [1 B ] / C :| / [2 D / |: E :|", "ABCADEE"),
        ("A / [1 B :| / |: [2 C ] / D :|", "ABACDCD"),
        ("A / [1,2 B :| / [3 C", "ABABAC"),
        ("A / [1,3 B :| / [2 C :| / [4 D", "ABACABAD"),
        ("A / [1 B ] :| / C", "ABAC"),
        ("A / [1 B ] / [2 C ]", "ABAC"),
        ("A / [1 B :| / [2 C / |: D / [1 E :| / [2 F", "ABACDEDF"),
        ("A Fine :| / |: B D.C._al_Fine :|", "AABBA"),
        ("A :|always / B dacapo=yes", "AABAAB"),
        ("A / [1 B :| / [2 C fine=yes / D dacapo=yes", "ABACDAC"),
        ("A / [1 B D.C. / [2 C", "ABAC"),
        ("A / segno=s B tocoda=c / C dalsegno=s / coda=c |: D :|", "ABCBDD"),
        ("A / $ B To_Coda / C D.S._al_Coda / @ D", "ABCBD"),
        ("A / $ B @ / C D.S._al_Coda / @ D", "ABCBD"),
        ("A Fine / B Da_Capo / C", "ABAC"),
        ("A fine_and_dandy / B D.C.", "ABAB"),
    ],
)
def test_playing_order(tmp_path, written, order):
    bars = sketch(written)
    score = read(tmp_path, document(bars, [note("C2")] * len(bars)))
    assert "".join("C.D.EF.G.A.B"[int(p) - 60] for p in score.pitch[score.part == 0]) == order
    assert score.onset[score.part == 1].tolist() == list(range(len(order)))


@given(st.lists(st.sets(st.sampled_from([*SIGNS, "[1", "[2", "D.C.", "Fine"])), max_size=6))
def test_any_signs_end_in_a_score_without_gaps(tmp_path_factory, signs):
    bars = sketch("/".join(["A", *(" ".join(["B", *sorted(bar)]) for bar in signs)]))
    score = read(tmp_path_factory.mktemp("signs"), document(bars))
    assert score.onset.tolist() == score.bars[:, 0].tolist() == list(range(len(score)))


def test_bars_and_tempos_through_a_pickup_a_repeat_and_a_change_of_metre(tmp_path):
    mark = "<beat-unit>quarter</beat-unit><beat-unit-dot/><per-minute>c. 80</per-minute>"
    mark = f"<direction><direction-type><metronome>{mark}</metronome></direction-type></direction>"
    bars = [
        metre(3, 4) + '<sound tempo="60"/>' + note("C4"),
        note("D4", 3),
        '<sound tempo="30"/>' + note("E4", 2) + SIGNS[":|"],
        note("F4"),
        metre(6, 8) + mark + note(None) + note("G4", 2, "<notations><fermata/></notations>"),
    ]
    score = read(tmp_path, document(bars, first=0))
    bar, beat = score.bar_and_beat(score.onset)
    assert bar.tolist() == [0, 1, 2, 0, 1, 2, 3, 4]
    assert beat.tolist() == [3, 1, 1, 3, 1, 1, 3, 3]
    assert score.bpm_at(score.onset).tolist() == [60, 60, 30, 60, 60, 30, 30, 120]
    assert score.seconds(score.onset).tolist() == [0, 1, 4, 8, 9, 12, 16, 18.5]
    assert score.fermata.tolist() == [False] * 7 + [True]


def test_graces_cues_chords_and_voices(tmp_path):
    grace = "<note><grace/><pitch><step>B</step><octave>4</octave></pitch></note>"
    upper = grace + note("C5") + note("E5", 1, "<chord/>") + note("A5", 1, "<cue/>") + note("D5", 2)
    lower = "<backup><duration>4</duration></backup><forward><duration>1</duration></forward>"
    score = read(
        tmp_path, document([upper + lower + note("C3", 1, "<staff>2</staff>"), note("G4")])
    )
    assert rows(score) == [[0, 1, 72], [0, 1, 76], [1, 1, 48], [2, 2, 74], [4, 1, 67]]
    assert not score.has_tempo


def test_ties_follow_the_playing_order(tmp_path):
    first, second = sketch("[1 :| / [2")
    bars = [note("C4", 1, START), first + note("C4", 1, STOP + START), second + note("C4", 3, STOP)]
    assert rows(read(tmp_path, document(bars))) == [[0, 2, 60], [2, 4, 60]]
    unclosed = [note("C4", 1, START), note("C4") + note("C4", 1, START) + note("D4") + note("C4")]
    assert read(tmp_path, document(unclosed)).duration.tolist() == [2, 1, 1, 1]


def test_transposition_the_tenor_clef_and_lyrics(tmp_path):
    saxophone = "<transpose><chromatic>-2</chromatic><octave-change>-1</octave-change></transpose>"
    tenor = "<clef><sign>G</sign><clef-octave-change>-1</clef-octave-change></clef>"
    text = document(
        [f"<attributes>{saxophone}</attributes>" + note("D5")],
        [
            f"<attributes>{tenor}</attributes>"
            + note("A3", 1, "<lyric><text>&eacute;</text></lyric>")
        ],
        ["<attributes><clef><sign>percussion</sign></clef></attributes>" + note("F4")],
    )
    assert read(tmp_path, text).pitch.tolist() == [57, 60]
    assert read(tmp_path, text, read_melody).pitch.tolist() == [57]


def test_timewise_compressed_and_encoded_forms_agree(tmp_path):
    text = document([note("C4"), note("F#4", 2)])
    timewise = re.sub("</?part( [^>]*)?>", "", text).replace("score-partwise", "score-timewise")
    timewise = re.sub("(<measure.*?>)(.*?)(</measure>)", r'\1<part id="P">\2</part>\3', timewise)
    japanese = f'<?xml version="1.0" encoding="Shift_JIS"?><!--歌-->{text}'.encode("shift_jis")
    forms = (text, "\n" + timewise, text.encode("utf-16"), japanese)
    scores = [read(tmp_path, form) for form in forms]
    for score in (*scores, read_score(compressed(tmp_path, text))):
        assert rows(score) == [[0, 1, 60], [1, 2, 66]]


@pytest.mark.parametrize(
    ("declared", "codec", "word"),
    [
        ("Shift_JIS", "cp932", "髙①"),
        ("Windows-31J", "cp932", "歌"),
        ("GB2312", "gbk", "愛"),
        ("EUC-KR", "cp949", "똠"),
        ("Big5", "cp950", "裏"),
        ("windows-1252", "cp1252", "l\u2019été"),
        ("utf8", "utf-8", "été"),
        ("UTF-16", "utf-8", "été"),
        ("UTF-16", "utf-16-be", "été"),
        ("UTF-8", "utf-16", "été"),
        ("ISO-8859-1", "utf-8-sig", "été"),
    ],
)
def test_words_are_read_in_the_encoding_that_was_meant(tmp_path, declared, codec, word):
    text = ONE_NOTE.replace("</note>", f"<lyric><text>{word}</text></lyric></note>")
    data = f'<?xml version="1.0" encoding="{declared}"?>{text}'.encode(codec)
    assert read(tmp_path, data).syllables.tolist() == [[word]]


@given(st.lists(st.tuples(st.integers(1, 24), st.integers(40, 90)), min_size=1, max_size=6))
def test_what_music21_writes_reads_back(tmp_path_factory, tune):
    stream = music21.stream.Part([music21.meter.TimeSignature("3/4")])
    stream.append([music21.note.Note(pitch, quarterLength=length / 4) for length, pitch in tune])
    text = music21.musicxml.m21ToXml.GeneralObjectExporter(stream).parse()
    length, pitch = np.array(tune).T
    expected = np.c_[(np.cumsum(length) - length) / 4, length / 4, pitch]
    assert_allclose(rows(read(tmp_path_factory.mktemp("written"), text)), expected)


@pytest.mark.parametrize("name", ["bwv66.6", "bwv347", "bwv269", "bwv1.6"])
def test_chorales_agree_with_music21(name):
    path = music21.corpus.getWork(f"bach/{name}.mxl")
    oracle = music21.converter.parse(path, forceSource=True, storePickle=False)
    expected = sorted(
        [float(event.offset), float(event.quarterLength), pitch.ps]
        for part in oracle.parts
        for event in part.expandRepeats().toSoundingPitch().stripTies().flatten().notes
        for pitch in event.pitches
    )
    score = read_score(path)
    assert_allclose(sorted(rows(score)), np.array(expected) - [expected[0][0], 0, 0])
    assert score.part_names == tuple(part.partName for part in oracle.parts)


def test_piano_scores_agree_with_their_midi(shared_data):
    for path in (shared_data / "scores").glob("*.musicxml"):
        ours, theirs = (
            {(round(onset, 3), pitch) for onset, _, pitch in rows(read_score(file))}
            for file in (path, shared_data / "follow" / f"{path.stem}_p01.mid")
        )
        assert ours <= theirs and len(theirs - ours) == path.read_text().count("<grace")


ONE_NOTE = document([note("C4")])
REFUSED = {
    "no notes": document([note(None)]),
    "not a MusicXML score": "<html/>",
    "not XML": "pitch\n60\n",
    "never resolved": ONE_NOTE.replace('dtd">', 'dtd" [<!ENTITY a "C">]>'),
    "bar '1': <duration>": document([note("C4", "1&a;")]),
    "<divisions>": ONE_NOTE.replace("<divisions>1", "<divisions>0"),
    "<step>": document([note("H4")]),
    "outside MIDI's range": document([note("B9")]),
    "save it as UTF-8": '<?xml version="1.0" encoding="unknown"?>' + ONE_NOTE,
    "line 2 .* not in the encoding": f"\n<!--é-->{ONE_NOTE}".encode("cp1252"),
    "no segno": document(sketch("A / B D.S.")),
    "64 levels": "<a>" * 65,
    "50,000 bars once": document(sketch("A :|x3")).replace('"3"', '"999999999999"'),
    "200,000 notes once": document(sketch("A " * 30 + ":|x3")).replace('"3"', '"9999"'),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_unusable_files_are_refused(tmp_path, cause):
    with pytest.raises(InputError, match=rf"a\.musicxml: .*{cause}"):
        read(tmp_path, REFUSED[cause])


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(xml_tree, "MAX_BYTES", 2**20)
    monkeypatch.setattr(xml_tree, "MAX_ELEMENTS", 100)
    large = ONE_NOTE + " " * 2**20
    with pytest.raises(InputError, match="expands past the limit of 1 MB"):
        read_score(compressed(tmp_path, large))
    with pytest.raises(InputError, match="larger than the limit of 1 MB"):
        read(tmp_path, large)
    with pytest.raises(InputError, match="100 XML elements"):
        read(tmp_path, document([note("C4")] * 50))


def test_every_truncation_is_named(tmp_path):
    for whole in (ONE_NOTE.encode(), compressed(tmp_path, ONE_NOTE).read_bytes()):
        for size in range(2, len(whole)):
            with pytest.raises(InputError, match="truncated"):
                read(tmp_path, whole[:size])


def test_a_damaged_archive_is_refused_or_read_rightly(tmp_path):
    whole, random = compressed(tmp_path, ONE_NOTE).read_bytes(), np.random.default_rng(0)
    for place in range(len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= int(random.integers(1, 256))
        try:
            score = read(tmp_path, bytes(damaged))
        except InputError as error:
            assert "a.musicxml" in str(error)
        else:
            assert rows(score) == [[0, 1, 60]]
