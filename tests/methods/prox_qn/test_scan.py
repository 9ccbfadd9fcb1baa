import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Threads
from ooc.losses.softmax import Softmax
from ooc.methods.prox_qn.passes.runs import ColumnRuns
from ooc.methods.prox_qn.scan.gradients import ColumnScan
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.scan.violators import Violators, unseen
from ooc.penalties.base import Penalty


class ScipySegment:
    """A segment over a scipy matrix, whose keys are its non-empty columns' numbers."""

    has_values = True

    def __init__(self, matrix):
        self.rows = matrix.shape[0]
        self.keys = np.flatnonzero(np.diff(matrix.indptr))
        self.matrix = matrix[:, self.keys].sorted_indices()

    def index(self, around):
        return self.keys.astype(np.uint64), self.matrix.indptr.astype(np.int64)

    def read(self, start, stop):
        return self.matrix.indices[start:stop].astype(np.uint32), self.matrix.data[start:stop].astype(np.float32)

    def gather(self, starts, stops):
        places = [at for ends in zip(starts, stops, strict=True) for at in range(*ends)]
        return tuple(array[places] for array in self.read(0, None))


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), rows=st.sampled_from([3, 9000]), span=st.sampled_from([16, 48, 64]))
def test_a_scan_equals_scipy_wherever_a_gradient_passes_its_floor(seed, rows, span):
    random, threads = np.random.default_rng(seed), Threads(2)
    shares = 0.7 ** np.arange(30)
    parts = [sp.csc_array(random.normal(size=(rows, 30)) * (random.random((rows, 30)) < shares)) for _ in range(2)]
    residuals = [(random.normal(size=(rows, span)) * random.random((rows, 1)) ** 8).astype(np.float32) for _ in parts]
    keys = np.flatnonzero(random.random(30) < 0.8)
    expected = sum(part.T @ residual for part, residual in zip(parts, residuals, strict=True))[keys]
    scan = ColumnScan([ScipySegment(part) for part in parts], threads, room=800, width=1000)
    for floors in (None, np.full(len(keys), 1.0)):
        gradient = np.zeros((len(keys), span), np.float32)
        scan.add_gradient(keys.astype(np.uint64), [Record([residual]) for residual in residuals], floors, gradient)
        skipped = ~gradient.any(axis=1) & (floors is not None)
        np.testing.assert_allclose(gradient[~skipped], expected[~skipped], atol=1e-3)
        assert (abs(expected[skipped]) <= 1).all()
        assert skipped.any() == (floors is not None)
    threads.close()


@given(seed=st.integers(0, 2**32), nonzeros=st.integers(1, 60), room=st.sampled_from([0, 1 << 20]))
def test_runs_read_in_any_order_are_the_matrixs_columns(tmp_path_factory, seed, nonzeros, room):
    random, spill = np.random.default_rng(seed), SpillBuffer(tmp_path_factory.mktemp("runs"), room)
    parts = [random.integers(1, 9, (rows, 20)) * (random.random((rows, 20)) < 0.2) for rows in (7, 1, 4)]
    keys, whole = np.flatnonzero(random.random(20) < 0.7), np.vstack(parts)
    segments = [ScipySegment(sp.csc_array(part)) for part in parts]
    with ColumnRuns(segments, keys.astype(np.uint64), nonzeros, spill) as runs:
        assert [key for run in runs.slices for key in keys[run]] == keys.tolist()
        for run in reversed(runs.slices):
            indptr, rows, values = runs.read(run)
            assert indptr[-2] < nonzeros
            found = sp.csc_array((values, rows, indptr), (len(whole), len(keys[run])))
            np.testing.assert_array_equal(found.toarray(), whole[:, keys[run]])
    assert not spill.held_bytes and not any(spill.folder.iterdir())


@given(*[st.lists(st.integers(0, 30), max_size=60)] * 2)
def test_a_signature_is_unseen_only_where_it_first_occurs(signatures, seen):
    expected = [own not in seen + signatures[:at] for at, own in enumerate(signatures)]
    assert unseen(np.array(signatures, np.uint64), np.array(seen, np.uint64)).tolist() == expected


def test_of_two_violators_the_one_that_would_gain_more_enters_first():
    columns = Columns(np.arange(2, dtype=np.uint64), np.ones(2), np.array([100, 2], np.float32), np.ones(2, np.float32))
    gradient = np.zeros((2, 16), np.float32)
    gradient[:, 0] = 11, 3  # they gain about (10 / 100)^2 and (2 / 2)^2
    violators = Violators(Softmax(3), Penalty(l1=1), limit=1)
    violators.add(columns, 0, gradient, np.zeros(0, np.int64))
    entering, outside = violators.result()
    assert entering.keys.tolist() == [1]
    assert outside.gauge == 11
