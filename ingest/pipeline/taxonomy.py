"""The taxonomy that an ingest is given, joined to the store's."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.labels import are_codes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.formats import Source, first_labels, resolve_recipe
from ooc_ingest.formats.taxonomy import read_taxonomy
from ooc_ingest.store.transaction import Transaction

_SAMPLED_LABELS = 1000


class TaxonomyRules(NamedTuple):
    first_parent: bool
    all_parents: bool
    memory: int


def settle_taxonomy(
    change: Transaction,
    recipe: Recipe,
    given: str | os.PathLike[str] | Taxonomy | None,
    rules: TaxonomyRules,
    sources: list[Source],
    renamed: dict[str, str],
    progress: Progress,
) -> tuple[Recipe, frozenset[str] | None]:
    """Update the store's taxonomy by the given one, and by the labels that --relabel has renamed.

    Returns the recipe, and the nodes that labels must be among.
    """
    taxonomy = None if change.manifest.taxonomy is None else Taxonomy.from_json(change.manifest.taxonomy)
    if given is not None:
        if recipe.label_path is not None:
            raise UsageError("--taxonomy and --label-path both give the taxonomy. Use one.")
        if taxonomy is not None and taxonomy.other_parents and not rules.first_parent:
            rules = rules._replace(all_parents=True)  # as the store was made
        if not isinstance(given, Taxonomy):
            recipe, given = _read(change, recipe, given, rules, sources)
        stored, taxonomy = taxonomy, given if taxonomy is None else taxonomy.updated(given)
        if stored is not None and (moves := stored.moves(taxonomy)):
            progress.note(moves)
    if taxonomy is not None and (given is not None or renamed):
        taxonomy = _with_renamed_nodes(taxonomy, renamed)
        if missing := next((label for label in change.labels() if label not in taxonomy.parent), None):
            raise DataError(f"The store's label {quoted(missing)} is not in the taxonomy. Add it there.")
        change.manifest.taxonomy = taxonomy.to_json()
    return recipe, None if taxonomy is None else frozenset(taxonomy.parent)


def _with_renamed_nodes(taxonomy: Taxonomy, renamed: dict[str, str]) -> Taxonomy:
    """A new label that is no node yet takes the place of the first node that is renamed to it."""
    old_names = {new: old for old, new in reversed(renamed.items()) if new not in taxonomy.parent}
    taken_again = set(renamed.values())
    names = {old: new for new, old in old_names.items() if old not in taken_again}
    if not names:
        return taxonomy
    parents = {names.get(node, node): above and names.get(above, above) for node, above in taxonomy.parent.items()}
    others = {
        names.get(node, node): [names.get(parent, parent) for parent in above]
        for node, above in taxonomy.other_parents.items()
    }
    return Taxonomy(parents, others)


def _read(
    change: Transaction, recipe: Recipe, path: str | os.PathLike[str], rules: TaxonomyRules, sources: list[Source]
) -> tuple[Recipe, Taxonomy]:
    """Nodes and labels must be spelt alike. In a new store, both stay as written if either looks like codes."""

    def read(recipe: Recipe) -> Taxonomy:
        return read_taxonomy(
            path,
            rules.first_parent,
            recipe.encoding,
            rules.all_parents,
            spelling=recipe.spelling,
            codes=recipe.codes,
            memory=rules.memory,
            labels=lambda: [*islice(change.labels(), _SAMPLED_LABELS), *first_labels(sources, recipe)],
        )

    if not change.extends and not recipe.codes:
        as_codes = replace(recipe, codes=True)
        if resolve_recipe(recipe, sources).codes:
            return as_codes, read(as_codes)
        if os.path.isfile(path):  # so that it can be read again
            taxonomy = read(as_codes)
            respelt = any(recipe.label_name(node) != node for node in taxonomy.parent)
            if are_codes(taxonomy.parent):
                return as_codes, taxonomy
            if not respelt:
                return recipe, taxonomy
            del taxonomy
    return recipe, read(recipe)
