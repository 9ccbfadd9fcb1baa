"""A brief streamed solve keeps no copies of its tables in memory."""

import numpy as np

from ooc.methods.dual_cd import streaming
from ooc.methods.dual_cd.plan import plan_dual
from ooc.penalties.base import Penalty
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB
from tests.methods.label_blocks import fitter, shaped, text


def test_more_labels_share_each_pass_of_a_brief_solve():
    store = shaped(10**6, 10**8, 2 * 10**6)
    long, brief = (
        plan_dual(store, "ovr-hinge", 40, store.features, np.float32, Budget(512 * MB), 300 * MB, is_brief)
        for is_brief in (False, True)
    )
    assert long.has_copies and not brief.has_copies
    assert brief.lanes == 2 * long.lanes and brief.block_bytes <= brief.room


def test_momentum_on_scratch_takes_the_same_steps(tmp_path_factory, monkeypatch):
    fit = fitter(tmp_path_factory)

    def weights(**plan):
        found = fit(text(labels=5), Penalty(l2=0.05), None, None, None, None, plan | {"row_blocks": 2}, solver="dual")
        assert found.converged
        return found.w

    held = weights()
    edits, edit = [], streaming.SpillArray.edit
    monkeypatch.setattr(streaming.SpillArray, "edit", lambda *given: edits.append(given) or edit(*given))
    monkeypatch.setattr(streaming, "_EXTRAPOLATED_AT_ONCE", 1000)
    np.testing.assert_array_equal(weights(has_copies=False), held)
    assert edits
