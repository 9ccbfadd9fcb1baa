"""The rows that have come since a model was trained, and samples of them to judge by."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ooc.training.context import Run
from ooc.training.nightly.files import SeenRows
from ooc.training.nightly.record import Record
from ooc.training.validation import ValidationSet, class_weighted, in_pieces, rows_of
from ooc_ingest.base.batch import Batch
from ooc_ingest.store import Segment

_JUDGED_APART = 10  # the newest batches. Those before them are judged as one
_SAMPLED_SEGMENTS = 4
_WHOLE_NONZEROS = 1 << 19  # Up to here a sample is not cut up, since a label tree loads its nodes for each piece.
_DRAWS = 1 << 24  # that there can be
_FEWEST_LABEL_ROWS = 5
ROWS_OF_A_GROUP = 5  # The rows of a sequence, or of a value of --split-by, tell as much as this many at most.
# Corrected labels disagree with the old model, which learnt the wrong ones. So only a flood of them is judged.
_JUDGED_REPLACEMENTS = 0.1
_KEPT_SHARE = 0.9  # of a model's rows: with fewer still in their batches, the others may have come again as new

Masks = dict[int, np.ndarray]  # for some of the store's segments, by number, a mask of their rows


@dataclass(frozen=True)
class Sample:
    """Rows to score a model on."""

    masks: Masks
    batches: ValidationSet
    independent_rows: int  # fewer than the rows, where those of a sequence or a group tend to be right together
    label_rows: np.ndarray  # for each of the store's labels
    empty_rows: int  # without any feature


class NewRows:
    """The rows of the batches that a model has not met, less those that it is known to have seen."""

    def __init__(self, run: Run, record: Record, old_rows: int, seen: SeenRows | None, learnt_rows: np.ndarray) -> None:
        """`learnt_rows` has, for each of the store's labels, how many rows the model learnt it from."""
        store = run.store
        self._run, self._store, self._seen, self._learnt_rows = run, store, seen, learnt_rows
        self._surely_unseen: Masks = {}
        self.has_seen_rows = seen is not None  # which --update saves last of all
        last_met = record.batches if record.is_of(store) else 0
        batch_rows = store.manifest.batch_rows()
        self._batches = sorted(batch for batch in batch_rows if batch > last_met)
        met_rows = store.rows - sum(batch_rows[batch] for batch in self._batches)
        self.are_surely_unseen = seen is not None or met_rows >= _KEPT_SHARE * old_rows
        counts = np.zeros((2, 3))  # of new rows and of replacements: all, those that `seen` can tell of, the unseen
        for _, segment, unseen in self._unseen(self._batches):
            later, replaces = in_batches(segment, self._batches), _replaces(segment)
            told = later if seen is None else later & _of_first_rows(segment, segment.identities() <= seen.limit)
            counts += [
                [np.count_nonzero(mask & kind) for mask in (later, told, unseen)] for kind in (~replaces, replaces)
            ]
        self.added, self.replaced = (round(rows * unseen / told if told else rows) for rows, told, unseen in counts)

    def groups(self) -> list[list[int]]:
        """The new batches as they are to be judged, the oldest first."""
        older, newest = self._batches[:-_JUDGED_APART], self._batches[-_JUDGED_APART:]
        return [older] * bool(older) + [[batch] for batch in newest]

    def label_rows(self) -> np.ndarray:
        """How many of them have each of the store's labels."""
        counts = np.zeros(len(self._store.labels))
        for _, segment, unseen in self._unseen(self._batches):
            counts += _label_rows(segment, unseen, len(counts))
        return counts

    def sample(self, batches: Collection[int], most_rows: int) -> Sample | None:
        """Of the unseen rows whose labels the model knows well. None if those are not a third of the batches' rows."""
        judges_replacements = self.replaced >= _JUDGED_REPLACEMENTS * self._store.rows
        spread = self._some_segments(batches)
        masks, incoming = {}, np.zeros(len(self._store.labels))
        for number, segment, unseen in self._unseen(batches):
            unseen &= judges_replacements | ~_replaces(segment)
            incoming += _label_rows(segment, unseen, len(incoming))
            if number in spread:
                masks[number] = unseen
        rows = sum(map(np.count_nonzero, masks.values()))
        is_known = self._known_labels(incoming)
        masks = {number: mask & _has_only(self._store.segments[number], is_known) for number, mask in masks.items()}
        known_rows = sum(map(np.count_nonzero, masks.values()))
        if not known_rows or 3 * known_rows < rows:
            return None
        return self.collect(self._thinned(masks, most_rows / known_rows))

    def sample_with(self, labels: np.ndarray, most_rows: int) -> Sample | None:
        """Of the unseen rows that have one of the labels that a mask marks."""
        masks = {number: unseen & ~_has_only(own, ~labels) for number, own, unseen in self._unseen(self._batches)}
        return self.collect(self._thinned(masks, most_rows / max(sum(map(np.count_nonzero, masks.values())), 1)))

    def sample_of_met_rows(self, left_out: Collection[int], most_rows: int) -> Sample | None:
        """Of the rows in the batches before the new ones."""
        batches = set(self._store.manifest.batch_rows()) - {*self._batches, *left_out}
        masks = {number: in_batches(self._store.segments[number], batches) for number in self._some_segments(batches)}
        return self.collect(self._thinned(masks, most_rows / max(sum(map(np.count_nonzero, masks.values())), 1)))

    def _some_segments(self, batches: Collection[int]) -> list[int]:
        """A few of those that hold these batches, evenly spread, since a sample's segments are read whole."""
        numbers = [number for number, _ in self._with(batches)]
        return numbers[:: -(-len(numbers) // _SAMPLED_SEGMENTS) or 1]

    def _known_labels(self, incoming: np.ndarray) -> np.ndarray:
        """A model is no judge of a label that it met a few times, or whose rows are only now arriving in bulk."""
        learnt = self._learnt_rows
        is_arriving = (incoming > 2 * learnt) & (incoming * learnt.sum() > 3 * learnt * incoming.sum())
        fewest = 1 if self._store.multilabel or self._store.sequences else _FEWEST_LABEL_ROWS
        return (learnt >= fewest) & ~is_arriving

    def _thinned(self, masks: Masks, share: float) -> Masks:
        """About this share of the rows, in whole sequences. A sequence weighs as a few rows, however long it is."""
        thinned = {}
        for number, mask in masks.items():
            segment = self._store.segments[number]
            own_share = share * max(segment.rows / (segment.sequences or segment.rows) / ROWS_OF_A_GROUP, 1)
            chances = _of_first_rows(segment, np.random.default_rng(number).random(segment.rows))
            thinned[number] = mask & (chances < own_share)
        return thinned

    def lowest_draws(self, sample: Sample, rows: int) -> Masks:
        """At most this many of the sample's rows. Rows that are held out together stay together."""
        draws = {number: self._store.segments[number].targets().draws for number in sample.masks}
        limit = np.sort(np.concatenate([draws[number][mask] for number, mask in sample.masks.items()]))[rows]
        return {number: mask & (draws[number] < limit) for number, mask in sample.masks.items()}

    def collect(self, masks: Masks) -> Sample | None:
        masks = {number: mask for number, mask in masks.items() if mask.any()}
        if not masks:
            return None
        store, draws, empty = self._store, [], []
        label_rows = np.zeros(len(store.labels))

        def batches() -> Iterator[Batch]:
            for number, mask in masks.items():
                segment = store.segments[number]
                draws.append(segment.targets().draws[mask])
                label_rows[:] += _label_rows(segment, mask, len(label_rows))
                batch = rows_of(segment, mask)
                empty.append(np.count_nonzero(np.diff(batch.indptr) <= store.recipe.bias))
                batch.source = str(store.path)
                yield from [batch] if len(batch.columns) <= _WHOLE_NONZEROS else in_pieces(batch)

        validation = ValidationSet(class_weighted(batches(), store, self._run.given), self._run.scratch)
        independent_rows = min(validation.rows, ROWS_OF_A_GROUP * len(np.unique(np.concatenate(draws))))
        return Sample(masks, validation, independent_rows, label_rows, int(sum(empty)))

    def share_in_met_groups(self, sample: Sample) -> float:
        """Under --split-by, the share of the sample's rows whose group has other rows that the model was trained on."""
        if not self._store.recipe.split_by:
            return 0.0
        is_met, draws = np.zeros(_DRAWS, bool), []
        for number, segment in enumerate(self._store.segments):
            own, met = (segment.targets().draws * _DRAWS).astype(np.int32), ~in_batches(segment, self._batches)
            if self._seen is not None and not met.all():
                identities = segment.identities()
                met |= (identities <= self._seen.limit) & ~self._seen.surely_lacks(identities)
            is_met[own[met]] = True
            draws += [own[sample.masks[number]]] if number in sample.masks else []
        return float(is_met[np.concatenate(draws)].mean())

    def _with(self, batches: Collection[int]) -> Iterator[tuple[int, Segment]]:
        wanted = set(batches)
        numbered = enumerate(self._store.segments)
        return (pair for pair in numbered if any(piece.tag in wanted for piece in pair[1].entry.pieces))

    def _unseen(self, batches: Collection[int]) -> Iterator[tuple[int, Segment, np.ndarray]]:
        for number, segment in self._with(batches):
            unseen = in_batches(segment, batches)
            if self._seen is not None:
                if number not in self._surely_unseen:
                    self._surely_unseen[number] = _of_first_rows(segment, self._seen.surely_lacks(segment.identities()))
                unseen &= self._surely_unseen[number]
            yield number, segment, unseen


def in_batches(segment: Segment, batches: Collection[int]) -> np.ndarray:
    tags, rows = zip(*segment.entry.pieces, strict=True)
    return np.repeat(np.isin(tags, list(batches)), rows)


def _replaces(segment: Segment) -> np.ndarray:
    replaces = segment.row_data("replaces")
    return np.zeros(segment.rows, bool) if replaces is None else replaces.astype(bool)


def _of_first_rows(segment: Segment, values: np.ndarray) -> np.ndarray:
    """Give every row of a sequence the value of its first."""
    bounds = segment.targets().sequence_indptr if segment.sequences else None
    return values if bounds is None else np.repeat(values[bounds[:-1]], np.diff(bounds))


def _label_rows(segment: Segment, mask: np.ndarray, labels: int) -> np.ndarray:
    targets = segment.targets()
    return np.bincount(targets.labels[np.repeat(mask, np.diff(targets.label_indptr))], minlength=labels)


def _has_only(segment: Segment, is_known: np.ndarray) -> np.ndarray:
    """The rows, in whole sequences, all of whose labels are known."""
    targets = segment.targets()
    unknown_before = np.append(0, np.cumsum(~is_known[targets.labels]))[targets.label_indptr]
    if (bounds := targets.sequence_indptr) is None:
        return np.diff(unknown_before) == 0
    return np.repeat(np.diff(unknown_before[bounds]) == 0, np.diff(bounds))
