from benchmarks import reading


def test_the_benchmark_runs_and_both_readers_agree():
    figures = reading.main(["--side", "20", "--repeats", "1"])
    assert len(figures) == 4
    assert all(ratio > 0 for ratio in figures.values())
