"""--update and the gate, over good nights and bad ones."""

import contextlib
import itertools
import os
import random
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import ooc
from ooc.model.saved import load_model
from ooc.training.fitting import Fitted
from ooc_ingest.base import system
from tests.ingest.pipeline.test_append import Log
from tests.ingest.store.faults import image_of, restore

TOPICS = ["billing", "delivery", "returns", "accounts", "privacy"]


@pytest.fixture(autouse=True)
def in_a_folder_without_syncing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def tickets(night, count, topics=TOPICS):
    """A fifth of the texts have a word of another topic in place of their own."""
    draw, rows = random.Random(night), []
    for number in range(count):
        label = draw.choice(topics)
        mark = (label if draw.random() < 0.8 else draw.choice(TOPICS)) + str(draw.randrange(3))
        words = [mark, *(f"word{draw.randrange(200)}" for _ in range(3))]
        rows.append({"id": f"{night}-{number}", "label": label, "text": " ".join(words)})
    return rows


def shuffled(rows):
    labels = random.Random(0).sample([row["label"] for row in rows], len(rows))
    return [row | {"label": label} for row, label in zip(rows, labels, strict=True)]


def emptied(rows):
    return [row | {"text": ""} for row in rows]


def take(rows, mode="append", **flags):
    return ooc.ingest(rows, "s", key="id", text=["text"], ngrams=1, all_names=True, **{mode: True}, **flags)


def update(**flags):
    return ooc.train("s", "m", update=True, threads=1, **flags)


def refusal(**flags):
    before = Path("m").read_bytes()
    with pytest.raises(ooc.QualityError) as caught:
        ooc.train("s", "m", threads=1, **flags or {"update": True})
    assert Path("m").read_bytes() == before and not caught.value.result.published
    return caught.value.result.refused


def accuracy(model="m", topics=TOPICS):
    with ooc.load(model) as loaded:
        return loaded.evaluate(tickets(99, 2000, topics))["accuracy"]


def training_of(model="m"):
    with load_model(model) as loaded:
        return loaded.header.training


def test_good_nights_keep_the_settings_and_follow_a_cold_run():
    take(tickets(0, 1500))
    first = update(progress=(log := Log()))
    assert not first.updated and first.previous_score is None and "cold" in log.text and not Path("m.previous").exists()
    for night in range(1, 6):
        yesterday = Path("m").read_bytes()
        take(tickets(night, 20 * night))
        result = update()
        assert result.updated and result.refused is None and not result.trials and result.penalty == first.penalty
        assert Path("m.previous").read_bytes() == yesterday
    ooc.train("s", "cold", threads=1)
    assert accuracy() == pytest.approx(accuracy("cold"), abs=0.01)
    assert result.score == pytest.approx(accuracy(), abs=0.05) and result.previous_score is not None
    assert [night["rows"] for night in training_of()["retraining"]["history"]] == [1500, 1520, 1560, 1620, 1700, 1800]

    take(tickets(6, 900))
    assert not update(progress=(log := Log())).updated and "chosen for 1,500 rows" in log.text


@pytest.mark.parametrize("flags", [{}, {"model": "label-tree", "l2": 1}, {"l1": 0.1, "bias": True}])
def test_new_changed_and_deleted_rows_and_new_labels_reach_the_model(flags):
    secret = [{"id": f"z{number}", "label": "privacy", "text": f"zebediah word{number}"} for number in range(5)]
    monday = tickets(0, 800) + secret
    take(monday, "sync")
    update(**flags)
    assert b"zebediah" in Path("m").read_bytes() or "text=zebediah" in str(ooc.load("m").weights())
    corrected = [row | {"label": "billing"} for row in monday[:4] if row["label"] != "billing"]
    take(monday[4:-5] + corrected + tickets(1, 60, ["legal"]), "sync")
    assert update(**flags).published
    changes = training_of()["changes"]
    assert (changes["added_rows"], changes["replaced_rows"]) == (60, len(corrected))
    assert (changes["deleted_rows"], changes["new_label_names"]) == (9 - len(corrected), ["legal"])
    assert accuracy(topics=["legal"]) > 0.7 and "text=zebediah" not in str(ooc.load("m").weights())
    assert not any(b"zebediah" in path.read_bytes() for path in Path(".m.state").rglob("*") if path.is_file())


@pytest.mark.parametrize(("spoil", "reason"), [(shuffled, "disagree with the old model"), (emptied, "no features")])
@pytest.mark.parametrize("mode", ["append", "sync"])
def test_a_bad_night_is_refused_and_the_next_good_one_needs_no_help(spoil, reason, mode):
    monday = tickets(0, 1000)
    take(monday, mode)
    update()
    take(spoil((monday if mode == "sync" else []) + tickets(1, 100)), mode)
    assert reason in refusal() and not Path("m.previous").exists()
    for night in (2, 3):
        take((monday + tickets(2, 100) if mode == "sync" else []) + tickets(night + 1, 100), mode)
        assert update(progress=(log := Log())).published and ("without batch 2" in log.text) == (mode == "append")
    assert sum(training_of()["retraining"]["label_rows"]) == 1200 and accuracy() > 0.78


def test_a_label_that_is_renamed_in_the_exports_is_refused_until_the_store_follows():
    take(tickets(0, 1000))
    update()
    for night in (1, 2):
        take([row | {"label": row["label"].replace("delivery", "shipping")} for row in tickets(night, 200)])
        assert "'delivery'" in (reason := refusal()) and "'shipping'" in reason
    ooc.ingest(None, "s", relabel={"delivery": "shipping"})
    assert update().published and sum(training_of()["retraining"]["label_rows"]) == 1400


def test_a_new_label_that_comes_as_another_stops_is_not_taken_for_its_new_name():
    take(tickets(0, 1000))
    update()
    take(tickets(1, 200, ["billing", "legal", "returns", "accounts", "privacy"]))
    assert update().published


def test_a_second_run_on_the_same_rows_keeps_the_model_to_go_back_to():
    monday = tickets(0, 1000)
    take(monday, "sync")
    update()
    good = Path("m").read_bytes()
    take(monday[:700], "sync", progress=(log := Log()))
    assert "from 1,000 rows to 700" in log.text
    assert update().published and update(report="report.html").evaluations > 0
    assert Path("m.previous").read_bytes() == good


@pytest.mark.parametrize("flags", [{}, {"model": "label-tree", "l2": 1}])
def test_a_run_on_unchanged_rows_fits_nothing(flags):
    take(tickets(0, 300))
    first, model = update(**flags), Path("m").read_bytes()
    second = update(**flags)
    assert second.published and second.evaluations == 0 and Path("m").read_bytes() == model
    for name in ("solver", "penalty", "objective", "parameters", "nonzeros", "features_kept", "score", "chosen"):
        assert getattr(second, name) == getattr(first, name)
    shutil.rmtree(".m.state")
    assert update(**flags).evaluations > 0 and update(l2=2).evaluations > 0


@pytest.mark.parametrize("flags", [{"l1": 0.1}, {"model": "ovr-hinge", "l2": 1}])
def test_the_gate_needs_no_score_from_a_named_penalty_and_trusts_no_tiny_night(flags):
    take(tickets(0, 1500))
    update(**flags)
    take([{"id": "easy", "label": "billing", "text": "billing0 billing1 billing2"}])
    assert update(**flags).score is None
    take(shuffled(tickets(1, 60)))
    assert "disagree" in refusal(update=True, **flags)
    ooc.train("s", "m", threads=1, **flags)
    assert not Path(".m.state").exists()


def test_force_learns_what_the_gate_refused():
    monday = tickets(0, 600)
    take(monday, "sync")
    update()
    take([row | {"label": TOPICS[TOPICS.index(row["label"]) - 1]} for row in monday], "sync")
    assert "disagree" in refusal()
    assert update(force=True).published and accuracy() < 0.2 < 0.7 < accuracy("m.previous")
    assert update().published


@pytest.mark.parametrize("flags", [{"update": True}, {"warm_start": "m"}])
def test_lost_labels_are_refused_but_renamed_ones_are_not(flags):
    take(tickets(0, 600))
    ooc.train("s", "m", threads=1)
    ooc.ingest(None, "s", relabel={"billing": "money", "returns": "delivery"})
    assert ooc.train("s", "m", threads=1, **flags).published
    take(tickets(1, 200, ["money", "delivery"]), "overwrite")
    assert "lost 2 of the old model's 4 labels" in refusal(**flags)


@pytest.mark.parametrize("new_rows", [0, 200])
def test_a_worse_model_is_refused(new_rows):
    take(tickets(0, 1000))
    update()
    if new_rows:
        take(tickets(1, new_rows))
    assert "the new model's accuracy is 0." in refusal(update=True, l1=60)


def test_the_models_are_compared_on_new_rows_that_wait_a_night(monkeypatch):
    take(tickets(0, 8000))
    update(l2=1)
    take(tickets(1, 400))
    assert update(l2=1).updated and 8350 < sum(training_of()["retraining"]["label_rows"]) < 8370
    assert update(l2=1).updated and sum(training_of()["retraining"]["label_rows"]) == 8400

    take(tickets(2, 400))
    model = Fitted.model

    def with_labels_mixed_up(fitted):
        mixed = model(fitted)
        mixed.header = replace(mixed.header, labels=mixed.header.labels[::-1])
        return mixed

    monkeypatch.setattr(Fitted, "model", with_labels_mixed_up)
    assert "rows that neither has seen" in refusal(update=True, l2=1)


def test_shuffling_is_seen_behind_a_rare_class():
    def clicks(night, count):
        draw = random.Random(night)
        pages = [draw.randrange(10) for _ in range(count)]
        return [{"label": int(draw.random() < (0.3 if page == 0 else 0.005)), "page": f"p{page}"} for page in pages]

    for night, count in enumerate([8000, 2000]):
        ooc.ingest(clicks(night, count), "s", append=True)
        result = update()
        assert result.published and result.score_is_running_mean == (night > 0)
    ooc.ingest(shuffled(clicks(2, 2000)), "s", append=True)
    assert "auc" in refusal()


def test_new_rows_of_known_groups_do_not_flatter_the_score():
    def mails(night, count, senders):
        """A sender's name gives the label away, and nothing else does."""
        chosen = random.Random(night).choices(senders, k=count)
        return [{"sender": f"s{sender}", "label": TOPICS[sender % 5], "text": f"from s{sender}"} for sender in chosen]

    scores = []
    for night, count in enumerate([2000, 200]):
        ooc.ingest(mails(night, count, range(200)), "s", append=True, split_by="sender", text=["text"], ngrams=1)
        scores.append(update().score)
    assert scores[1] == scores[0] < 0.4


def test_a_kill_at_any_step_of_publishing_leaves_a_whole_model(monkeypatch):
    flags = {"model": "label-tree", "l2": 1}
    take(tickets(0, 400))
    update(**flags)
    take(tickets(1, 20, ["legal"]))
    before, replace_file, published = image_of(Path()), system.replace, set()

    def replace_until(step):
        def replace_or_die(source, target):
            if next(renames) == step:
                image.update(image_of(Path()))
                raise KeyboardInterrupt
            replace_file(source, target)

        return replace_or_die

    for step in itertools.count():
        restore(Path(), before)
        renames, image = itertools.count(), {}
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(system, "replace", replace_until(step))
            update(**flags)
        if not image:
            break
        restore(Path(), image)  # as a kill would leave it, with nothing cleared away
        published.add(training_of()["rows"])
        assert update(**flags).published and accuracy(topics=["legal"]) > 0.7
    assert published == {400, 420}


def test_a_store_that_is_made_again_each_night_is_still_updated():
    take(tickets(0, 1000), "overwrite")
    update()
    take(tickets(0, 1000) + tickets(1, 50), "overwrite")
    assert update().updated and training_of()["changes"]["added_rows"] == 50


@pytest.mark.parametrize("mishap", ["state lost", "state damaged", "went back", "model damaged"])
def test_a_mishap_costs_only_time(mishap):
    for night in (0, 1):
        take(tickets(night, 1000 - 900 * night))
        update()
    if mishap == "state lost":
        shutil.rmtree(".m.state")
    elif mishap == "went back":
        os.replace("m.previous", "m")
    for path in {"state damaged": list(Path(".m.state").rglob("*")), "model damaged": [Path("m")]}.get(mishap, []):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-40])
    take(tickets(2, 100))
    assert update().published and accuracy() > 0.78


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has access lists in place of modes")
def test_what_training_writes_is_no_more_readable_than_the_store():
    os.mkdir("s", 0o700)
    for night in (0, 1):
        take(tickets(night, 100))
        update(report="report.html")
    written = [*map(Path, ("m", "m.previous", "report.html")), *Path(".m.state").rglob("*")]
    assert {path.stat().st_mode & 0o077 for path in written if path.is_file()} == {0}
