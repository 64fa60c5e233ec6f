"""The one command finds every job's tables, and says what it lacks."""

import numpy as np
import pytest

from sbs_torch.io.tables.kinds import write_table


@pytest.fixture
def benchmark(scripts):
    from benchmark import main

    return lambda *arguments: main(list(map(str, arguments)))


def test_every_job_is_listed(benchmark, capsys):
    benchmark()
    jobs = {line.partition(".")[0] for line in capsys.readouterr().out.splitlines()}
    assert jobs >= {"notes", "grid", "intended", "singers", "align", "choir", "follow", "kernels"}


def test_a_table_is_measured(benchmark, capsys, tmp_path):
    """Sung 40 cents sharp, with one note a tone off, which spoils two intervals of eight."""
    score = np.array([60, 62, 64, 65, 67, 65, 64, 62, 60])
    sung = {"onset": np.arange(9) / 2, "pitch": score + 0.4 + 2 * (np.arange(9) == 4)}
    for number in range(8):
        write_table(tmp_path / "sight" / f"{number}.sung.csv", {**sung, "score_pitch": score})
    benchmark("intended.sight", "--data", tmp_path)
    assert "| Pitches rounded | 0.750 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "message"),
    [("chior", "no job or table"), ("choir.lenght", "no job or table"), ("intended", "--data")],
)
def test_a_wrong_name_or_missing_data_gets_one_line(benchmark, table, message):
    with pytest.raises(SystemExit, match=message):
        benchmark(table)
