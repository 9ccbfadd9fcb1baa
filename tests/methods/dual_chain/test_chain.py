"""--solver dual for chains, against listing every path and against the primal solvers."""

import contextlib
import functools
import shutil
import types

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from ooc.methods.dual_chain import sequences as chain_sequences
from ooc.methods.dual_chain import table as chain_table
from ooc.methods.dual_chain import trainer as chain_trainer
from ooc.methods.dual_chain.marginals import ChainBuffers, backward, forward, in_log_domain
from ooc.methods.dual_chain.sequences import ChainPlan
from ooc.methods.protocol import Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc.simd import padded
from ooc_ingest.base.errors import BudgetError, StorageError
from ooc_ingest.base.keys import NAMED, TRANSITION
from ooc_ingest.base.sizes import MB
from ooc_ingest.store import open_store
from tests.losses import reference
from tests.methods.newton_cg.problems import Reference, data_of
from tests.methods.problems import make_engine
from tests.training.problems import content_of, result_of, sample, weights_of, write_libsvm

L2, ELASTIC = Penalty(l2=0.5), Penalty(l1=0.3, l2=0.2)
SEEDS = st.integers(0, 999)
cases = pytest.mark.parametrize(("kind", "penalty"), [("chain", L2), ("label pairs", ELASTIC)], ids=["l2", "pairs"])
penalties = pytest.mark.parametrize("penalty", [L2, ELASTIC], ids=["l2", "elastic"])


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    return {kind: data_of(kind).write(folder / kind) for kind in ("chain", "label pairs")}


@pytest.fixture
def engine_for(stores, tmp_path):
    with contextlib.ExitStack() as stack:

        def engine_for(kind, penalty=L2, solver="dual", **options):
            store = stack.enter_context(open_store(stores.get(kind, kind)))
            return stack.enter_context(make_engine(store, penalty, tmp_path, model="chain", solver=solver, **options))

        yield engine_for


def reference_of(kind, penalty):
    return Reference(data_of(kind), types.SimpleNamespace(kind="chain", outputs=3), penalty.l2)


def objective_of(kind, penalty, blocks):
    smooth = reference_of(kind, penalty)
    table = smooth.table(blocks)
    return smooth.value_and_gradient(table)[0] + penalty.l1 * np.abs(table).sum()


@functools.cache
def optimum_of(kind, l1, l2):
    """By L-BFGS-B on the weights' positive and negative parts, with the loss from every path."""
    smooth = reference_of(kind, Penalty(l2=l2))

    def split(parts):
        value, gradient = smooth.value_and_gradient(np.subtract(*np.split(parts, 2)))
        return value + l1 * parts.sum(), np.concatenate([gradient, -gradient]) + l1

    start, options = np.zeros(2 * np.prod(smooth.shape)), {"ftol": 1e-15, "gtol": 1e-8}
    return scipy.optimize.minimize(split, start, jac=True, bounds=[(0, None)] * len(start), options=options).fun


def check(solution, kind, penalty, tol=1e-4):
    optimum = optimum_of(kind, penalty.l1, penalty.l2)
    assert solution.converged
    assert solution.gap <= tol
    assert solution.lower_bound <= optimum * (1 + 1e-12)
    assert solution.objective <= optimum * (1 + tol)
    assert objective_of(kind, penalty, solution.weights()) == pytest.approx(
        solution.objective, rel=min(tol / 100, 1e-6)
    )
    assert solution.nonzeros == sum(len(block.values) for block in solution.weights())


@given(
    st.sampled_from([(2, 6), (3, 4), (16, 2), (17, 2), (35, 2), (5, 1)]), st.sampled_from([1, 5, 60]), st.integers(0)
)
def test_residuals_match_every_path(shape, size, seed):
    (labels, length), random = shape, np.random.default_rng(seed)
    span, truth = padded(labels), random.integers(labels, size=length).astype(np.int32)
    table = (size * random.normal(size=(length + labels, labels))).astype(np.float32)
    buffers = ChainBuffers.make(labels, span, length, len(table), 1, np.float32)
    buffers.scores.reshape(-1, span)[: len(table), :labels] = table
    loss = forward(buffers, truth, labels, 32.0)
    assert np.isnan(loss) == (np.ptp(table[length:]) > 32)
    if np.isnan(loss):
        loss = in_log_domain(buffers, truth, labels, 1)
    else:
        backward(buffers, truth, labels)
    steps = np.tile(table[length:].astype(float), (length, 1, 1))
    value, by_item, by_step = reference.chain(table[:length].astype(float), steps, truth, [0, length], np.ones(length))
    found = buffers.residuals.reshape(-1, span)[: len(table)]
    assert loss == pytest.approx(value, rel=1e-5, abs=1e-5 * size)
    np.testing.assert_allclose(found[:, :labels], np.vstack([by_item, by_step.sum(axis=0)]), atol=1e-5 * size)
    assert not found[:, labels:].any()


@cases
def test_reaches_the_optimum_and_every_bound_holds(engine_for, kind, penalty):
    seen = []

    def observe(iteration):
        seen.append(iteration.lower_bound)
        if iteration.iteration == 2:
            assert objective_of(kind, penalty, iteration.weights()) == pytest.approx(iteration.objective, rel=1e-5)

    solution = engine_for(kind, penalty).solve(penalty, Stopping(), observer=observe)
    check(solution, kind, penalty)
    assert len(seen) == solution.iterations
    assert seen == sorted(seen)


@penalties
def test_goes_on_in_float64_when_float32_cannot_certify(engine_for, penalty):
    check(engine_for("chain", penalty).solve(penalty, Stopping(gap=1e-9)), "chain", penalty, tol=1e-9)


def test_says_so_when_nothing_can_certify(engine_for):
    solution = engine_for("chain").solve(L2, Stopping(gap=1e-17))
    assert not solution.converged
    assert "rounding" in solution.stop_reason
    assert solution.gap < 1e-11


@pytest.fixture
def on_disk(monkeypatch):
    """Tiny blocks and runs, with everything in scratch files."""
    make, spill, deal = ChainPlan.make, chain_sequences.SpillBuffer, chain_sequences.shuffled_blocks
    monkeypatch.setattr(ChainPlan, "make", lambda *given: make(*given)._replace(table_room=600))
    monkeypatch.setattr(chain_sequences, "shuffled_blocks", lambda *given: deal(*given[:3], 20_000, *given[4:]))
    monkeypatch.setattr(chain_sequences, "SpillBuffer", lambda folder, room: spill(folder, 0))
    monkeypatch.setattr(chain_sequences, "_FREQUENT_CELLS", 80)
    for name, size in (("_RUN_CELLS", 48), ("_SKIPPED_CELLS", 16), ("_BLOCK_WEIGHTS", 64)):
        monkeypatch.setattr(chain_table, name, size)


@cases
def test_rows_duals_and_weights_in_scratch_files(engine_for, on_disk, tmp_path, kind, penalty):
    engine = engine_for(kind, penalty)
    rough = engine.solve(penalty.times(2), Stopping(max_iter=2))
    assert rough.bytes_read > 2 * engine.job.store.stored_bytes
    assert len(engine._trainer._last.sequences._groups) > 1
    solution = engine.solve(penalty, Stopping(tol=1e-2), list)
    check(solution, kind, penalty, 1e-2)
    weights = list(solution.weights())
    check(engine_for(kind, penalty).solve(penalty, Stopping(tol=5e-3), lambda: weights), kind, penalty, 5e-3)


@cases
def test_a_start_at_the_optimum_needs_no_step(engine_for, kind, penalty):
    weights = list(engine_for(kind, penalty).solve(penalty, Stopping(gap=1e-8)).weights())
    unknown = WeightBlock(np.array([NAMED - 1], np.uint64), np.arange(2), np.zeros(1, np.uint32), np.ones(1))
    warm = engine_for(kind, penalty).solve(penalty, Stopping(), lambda: [unknown, *weights])
    check(warm, kind, penalty)
    assert warm.iterations == 0


def test_a_limited_run_ends_with_its_best_iteration(engine_for):
    weak, seen = Penalty(l2=1e-3), []
    engine_for("chain", weak).solve(weak, Stopping(max_iter=12), observer=lambda step: seen.append(step.objective))
    rise = next(at for at in range(1, 11) if seen[at] > min(seen[:at]))
    solution = engine_for("chain", weak).solve(weak, Stopping(max_iter=rise + 1))
    assert solution.objective == min(seen[:rise])
    assert objective_of("chain", weak, solution.weights()) == pytest.approx(solution.objective, rel=1e-5)


def test_recovers_from_huge_transitions(engine_for):
    keys, values = np.arange(3, dtype=np.uint64) + np.uint64(TRANSITION), np.array([900.0, -900, 0] * 3)
    start = WeightBlock(keys, np.arange(0, 10, 3), np.arange(9, dtype=np.uint32) % 3, values)
    check(engine_for("chain").solve(L2, Stopping(), lambda: [start]), "chain", L2)


@penalties
def test_a_path_goes_on_from_its_duals(engine_for, penalty):
    engine = engine_for("chain", penalty)
    for factor in (3, 0.5):
        engine.solve(penalty.times(factor), Stopping())
        check(engine.solve(penalty, Stopping(), list), "chain", penalty)


def test_reports_within_a_long_iteration(engine_for, monkeypatch):
    monkeypatch.setattr(chain_trainer, "_REPORT_SECONDS", 0.0)
    seen = []
    engine_for("chain").solve(L2, Stopping(max_iter=1), observer=lambda iteration: seen.append(iteration.iteration))
    assert seen.count(0) > 1
    assert seen[-1] == 1


def test_refuses_what_cannot_fit(engine_for, monkeypatch):
    with pytest.raises(BudgetError, match=r"--solver dual\. Use --memory \d+MB, or --solver prox-qn"):
        engine_for("chain", memory=64 * MB)
    monkeypatch.setattr(chain_sequences.shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, -(1 << 40)))
    with pytest.raises(StorageError, match="scratch files"):
        engine_for("chain")


@pytest.fixture(scope="module")
def sequences(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sequences")
    data = write_libsvm(folder / "rows.svm", *sample(0, rows=240, labels=18), sequence_length=6)
    result_of("ingest", data, "--sequences", "-o", folder / "store")
    return folder / "store"


@pytest.mark.parametrize(
    "flags",
    [("--scale", "maxabs", "--bias"), ("--scale", "tfidf"), ("--scale", "idf", "--valid-fraction", 0.3)],
    ids=lambda flags: flags[1],
)
def test_agrees_with_the_primal_solver(sequences, tmp_path, flags):
    def train(solver, *more):
        return result_of("train", sequences, "-o", tmp_path / solver, "--l2", 1, "--solver", solver, *flags, *more)

    dual, primal = train("dual"), train("newton-cg", "--gap", 1e-4)
    assert dual["lower_bound"] <= primal["objective"]
    assert dual["objective"] == pytest.approx(primal["objective"], rel=1e-4)
    # The primal solver starts at the dual's objective only if the weights were written with the right scale.
    again = train("prox-qn", "--warm-start", tmp_path / "dual", "--max-iter", 1)
    assert again["objective"] == pytest.approx(dual["objective"], rel=1e-4)


def test_a_template_without_transitions_is_a_softmax(tmp_path):
    random = np.random.default_rng(0)
    lines = (f"w{word} t{(word + (random.random() < 0.2)) % 3}\n" for word in random.integers(9, size=120))
    (tmp_path / "a.conll").write_text("".join(line + "\n" * (at % 4 == 3) for at, line in enumerate(lines)))
    (tmp_path / "template").write_text("U0:%x[0,0]\nU1:%x[-1,0]\n")
    result_of("ingest", tmp_path / "a.conll", "--template", tmp_path / "template", "-o", tmp_path / "store")
    train = functools.partial(result_of, "train", tmp_path / "store", "-o", tmp_path / "model", "--l2", 1)
    flat = train("--model", "softmax", "--solver", "newton-cg")
    assert train("--solver", "dual")["objective"] == pytest.approx(flat["objective"], rel=1e-4)


def test_threads_do_not_change_the_model_and_pruning_only_drops_weights(sequences, tmp_path):
    def train(name, *flags):
        return result_of("train", sequences, "-o", tmp_path / name, "--l2", 1, "--solver", "dual", *flags)

    whole, _, pruned = train("one", "--threads", 1), train("two", "--threads", 2), train("few", "--prune", 0.2)
    assert content_of(tmp_path / "one")[1] == content_of(tmp_path / "two")[1]
    assert pruned["objective"] == whole["objective"]
    kept = [row for row in weights_of(tmp_path / "one") if abs(row["weight"]) > 0.2]
    assert 0 < len(kept) < whole["nonzeros"]
    assert weights_of(tmp_path / "few") == kept
