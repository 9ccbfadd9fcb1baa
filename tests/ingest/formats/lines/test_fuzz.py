from tests.ingest.formats.lines.fuzz import try_one


def test_a_short_seeded_run(tmp_path):
    gave_rows = [try_one(seed, tmp_path / "input") for seed in range(600)]
    assert 120 < sum(gave_rows) < 480
