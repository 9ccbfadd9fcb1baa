"""Stand-ins for the tests that need the reference data. Independent readers take the place of its known figures."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest

from tests.ingest.features.test_templates import expanded
from tests.ingest.formats.lines.reading import rows_of
from tests.ingest.formats.lines.test_libsvm import as_sklearn_reads
from tests.ingest.formats.lines.test_vw import read_simply
from tests.ingest.formats.tables.reading import read
from tests.prediction.test_metrics import judged
from tests.reference.generated import TEMPLATE, write_folder
from tests.training.problems import result_of
from tools.bench import judge, tasks

CONFIGS = Path(__file__).parents[2] / "configs"
TASKS = [
    tasks.A9A,
    tasks.NEWS20,
    tasks.NEWS20_GROUP,
    tasks.LSHTC,
    tasks.OCR,
    tasks.CONLL,
    tasks.CONLL_L2,
    tasks.WORDNET,
]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_folder(tmp_path / "data")


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)
def test_a_tasks_config_gives_the_problem_that_the_judge_reads(data, task):
    config, problem = CONFIGS / f"{task.name}.toml", task.problem(data)
    ingested = result_of("ingest", "--config", config, "--all-names")
    assert (ingested["rows"], ingested["nonzeros"]) == (problem.rows.shape[0], problem.rows.nnz)
    assert ingested["features"] == len(np.unique(problem.rows.indices))
    setattr(problem, task.penalty[0], 0.5)
    trained = result_of("train", "--config", config, f"--{task.penalty[0]}", 0.5, "--max-iter", 10)
    weights = judge.weights_of_model(problem, Path(trained["model"]))
    assert trained["nonzeros"] and trained["objective"] == pytest.approx(judge.objective(problem, weights), rel=1e-5)


def test_batches_with_a_late_label_reach_the_optimum_of_the_whole(data):
    whole, flags = data / tasks.NEWS20.files[0], tasks.NEWS20.ingest_flags(data)
    lines = sorted(gzip.decompress(whole.read_bytes()).splitlines(keepends=True), key=lambda line: line[:2] == b"7 ")
    for start in (0, 20, 40):
        Path(f"{start}.svm").write_bytes(b"".join(lines[start : start + 20]))
        labels = result_of("ingest", f"{start}.svm", "-o", "parts", "--append", *flags)["labels"]
        assert labels == 3 + (start == 40)
    result_of("ingest", whole, "-o", "whole", *flags)
    parts, one = (result_of("train", store, "-o", "model", "--l1", 0.2)["objective"] for store in ("parts", "whole"))
    assert parts == pytest.approx(one, rel=1e-4)


def test_libsvm_with_a_header(data):
    path = data / "bibtex/train.txt.gz"
    assert rows_of(path) == as_sklearn_reads(gzip.decompress(path.read_bytes()).partition(b"\n")[2])


def test_vw_namespaces(tmp_path):
    lines = [f"{1 + row % 3},7 |a w{row} v{row % 5}:{row + 0.5} | {row}x |b{row % 2} w{row}" for row in range(30)]
    (tmp_path / "rows.vw").write_text("\n".join(lines))
    assert rows_of(tmp_path / "rows.vw") == list(map(read_simply, lines))


def test_a_template_on_japanese_in_its_own_encoding(tmp_path):
    sequences = [[["東京", "名詞", "B"], ["へ", "助詞", "O"], ["行く", "動詞", "O"]], [["雨", "名詞", "O"]]]
    text = "\n".join("".join("\t".join(item) + "\n" for item in sequence) for sequence in sequences)
    (tmp_path / "train.data").write_text(text, "euc-jp")
    result = read(tmp_path / "train.data", template=TEMPLATE, encoding="euc-jp")
    assert result.features == [item for sequence in sequences for item in expanded(TEMPLATE, sequence)]


def test_chunk_scores_are_those_of_listing_the_chunks(tmp_path):
    tags, random = {"A": "B-NP", "a": "I-NP", "B": "B-VP", "b": "I-VP", "o": "O"}, np.random.default_rng(0)
    truth = random.choice(list(tags), (40, 6))
    guess = np.where(random.random(truth.shape) < 0.8, truth, random.choice(list(tags), truth.shape))
    true, found = (
        {(match.span(), match[0][0].lower()) for match in re.finditer("[Aa]a*|[Bb]b*", " ".join(map("".join, side)))}
        for side in (truth, guess)
    )
    guesses, truths = ([tags[letter] for letter in side.ravel()] for side in (guess, truth))
    scores = judged(tmp_path / "m", "chain", sorted(tags.values()), guesses, truths, [6] * 40).scores
    assert scores["chunk_precision"] == pytest.approx(len(true & found) / len(found))
    assert scores["chunk_recall"] == pytest.approx(len(true & found) / len(true))
