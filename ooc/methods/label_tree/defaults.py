"""A label tree's own defaults, and the options that it refuses."""

from __future__ import annotations

from dataclasses import replace

from ooc.options.train import TrainOptions
from ooc_ingest.base.errors import UsageError
from ooc_ingest.store import Store

_COLUMNS = 1 << 17


def with_tree_defaults(options: TrainOptions, store: Store) -> TrainOptions:
    """--l2 1, --prune 0.1 and a scaling that suits the store, where they aren't given."""
    strengths = {"l2": 1.0} | options.strengths
    others = [name for name, strength in strengths.items() if strength and name not in ("l1", "l2")]
    for refused, problem in (
        (others, f"takes --l2, with or without --l1. Leave out --{', --'.join(others)}"),
        (not strengths["l2"], "needs an --l2 above 0. Leave it out for the default, which is 1"),
        (options.solver not in ("auto", "dual"), "is trained by the dual solver. Leave out --solver"),
        (options.intercept, "has a penalised bias at every node, and no intercept. Leave out --intercept"),
    ):
        if refused:
            raise UsageError(f"--model label-tree {problem}.")
    if options.tree_from == "taxonomy" and store.taxonomy is None:
        raise UsageError(
            f"{store.path} has no taxonomy. Ingest with --taxonomy or --label-path, or use --tree-from clusters."
        )
    prune = 0.1 if options.prune is None else options.prune
    return replace(options, strengths=strengths, prune=prune, scale=options.scale or default_scale(store), bias=False)


def default_scale(store: Store) -> str:
    """The default penalty and pruning suit rows of length about 1, whose rare features count for more.

    So counts, and any sparse amounts, get tf-idf. Rows that have been given length 1 already are left alone. A table
    of measurements, which are signed or nearly all present, gets maxabs.
    """
    if not any(segment.has_values for segment in store.segments):
        return "tfidf"
    squares = signed = dense = 0.0
    for marginals in store.feature_marginals(_COLUMNS):
        squares += marginals.squares.sum()
        signed += marginals.count[marginals.total < 0.999 * marginals.l1].sum()
        dense += marginals.count[(marginals.count > 0.9 * store.rows) & (marginals.maxabs != 1)].sum()
    mass = store.rows
    if store.weighted:
        weights = ((segment.targets().weights, segment.rows) for segment in store.segments)
        mass = sum(rows if own is None else own.sum() for own, rows in weights)
    if 0.9 < squares / max(mass, 1e-30) - store.recipe.bias < 1.01:
        return "none"
    return "maxabs" if max(signed, dense) > 0.2 * store.nonzeros else "tfidf"
