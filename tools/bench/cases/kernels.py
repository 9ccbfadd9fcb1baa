"""The hot kernels' rates, as shares of what this processor is measured to do at best."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.chain.loss import Chain
from ooc.losses.tree import Tree
from ooc.methods.prox_qn.passes.products import tile_gradient, tile_scores
from ooc.simd import LANES, aligned_zeros, fma, load, splat, store
from ooc_ingest.base.jit import kernel
from tools.bench.session import Session

ROWS, COLUMNS, ROW_ENTRIES, LABELS, SPAN, NODES = 2048, 4096, 64, 26, 32, 2048


@kernel
def multiply_adds(out: np.ndarray, rounds: int, chains: int) -> None:
    """Independent chains hide the latency. AVX-512 needs eight, and AVX2 has registers for six."""
    x = load(out, 0)
    a, b, c, d, e, f, g, h = x, x + 1.0, x + 2.0, x + 3.0, x + 4.0, x + 5.0, x + 6.0, x + 7.0
    if chains == 8:
        for _ in range(rounds):
            a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
            e, f, g, h = fma(e, x, x), fma(f, x, x), fma(g, x, x), fma(h, x, x)
    else:
        for _ in range(rounds):
            a, b, c, d, e, f = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x), fma(f, x, x)
    store(out, 0, (a + b + c + d + e + f + g + h) * 0.0)


@kernel
def stream(table: np.ndarray, rounds: int, write: bool) -> None:
    """Read a table from end to end, or read and write it."""
    a = b = splat(table, 0.0)
    for _ in range(rounds):
        for at in range(0, table.size, 2 * LANES):
            a, b = a + load(table, at), b + load(table, at + LANES)
            if write:
                store(table, at, a)
                store(table, at + LANES, b)
    store(table, 0, a + b)


def best_seconds(call: Callable[[], object], before: Callable[[], object] = lambda: None) -> float:
    best = np.inf
    for _ in range(200):
        before()
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
    return best


def shares(session: Session) -> None:
    random = np.random.default_rng(0)
    table, scores = aligned_zeros((COLUMNS, SPAN), np.float32), aligned_zeros((ROWS, SPAN), np.float32)
    flops = max(
        2e5 * chains * LANES / best_seconds(partial(multiply_adds, table, 100_000, chains)) for chains in (6, 8)
    )
    reading = 20 * table.nbytes / best_seconds(lambda: stream(table, 20, False))
    updating = 20 * table.nbytes / best_seconds(lambda: stream(table, 20, True))

    def row(name: str, work: float, took: float, peak: float, unit: str, limit: str) -> None:
        rates = {"Rate": f"{work / took / 1e9:.0f} {unit}", "Limit": f"{peak / 1e9:.0f} {unit}, {limit}"}
        session.row("kernels", {"Kernel": name, **rates, "Share": f"{work / took / peak:.0%}"})

    indptr = ((np.arange(2 * ROWS + 1) + 1) // 2 * ROW_ENTRIES).astype(np.uint32)
    slots = random.integers(COLUMNS, size=ROWS * ROW_ENTRIES).astype(np.uint32)
    arguments = indptr, slots, np.ones(len(slots), np.float32), table, scores
    moved = len(slots) * SPAN * table.itemsize
    row("Scores, X W", moved, best_seconds(lambda: tile_scores(*arguments)), reading, "GB/s", "reading its table")
    row("Gradient, X' R", moved, best_seconds(lambda: tile_gradient(*arguments)), updating, "GB/s", "updating it")

    # Three label x label products a row: forward, backward and the transitions' gradient.
    rows = Rows(np.arange(ROWS + 1), np.zeros(ROWS, np.int32), np.ones(ROWS), np.arange(0, ROWS + 1, 16))
    chain, pairs = Chain(LABELS), np.zeros((2, LABELS, SPAN))
    took = best_seconds(lambda: chain.evaluate(scores, rows, pairs[0], pairs[1:]), lambda: scores.fill(0))
    row(f"Chain, {LABELS} labels", 6 * ROWS * LABELS**2, took, flops, "GFLOP/s", "multiply-adds")

    # Each score is read and written in four passes: in, down, up and out.
    parent = ((np.arange(NODES) - 1) // 4).astype(np.int32)
    tree, wide = Tree(parent, np.array([NODES - 1])), scores.reshape(-1, NODES)
    leaves = Rows(np.arange(len(wide) + 1), np.full(len(wide), NODES - 1, np.int32), np.ones(len(wide)), np.zeros(0))
    took = best_seconds(lambda: tree.evaluate(wide, leaves, pairs[0], pairs), lambda: scores.fill(0))
    row(f"Tree, {NODES:,} nodes", 4 * wide.nbytes, took, updating, "GB/s", "updating a table")
