"""Fitting a model's calibrator, its threshold for label sets and its precision curves, on held-out rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ooc.model.calibration import CONFIDENCES, Calibrator, beam_terms, default_calibrator, piece_terms, sigmoid, softmax
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.ancestors import Ancestry
from ooc.prediction.flat import second_margin
from ooc.prediction.predictor import Predictor
from ooc.prediction.request import has_two_classes
from ooc.prediction.tags import Chunker, find_spelling
from ooc.prediction.truth import TrueLabels, true_pairs
from ooc.training.calibration_sample import Sample, collect_sample
from ooc_ingest.base.batch import Batch

_FITTED_CELLS = 120_000  # of rows times candidates: plenty for a few coefficients
_LEAST_SLOPE = 0.05  # as a share of the usual slope, so that the order of labels is kept
_SHIFTS = (0.1, 0.2, 0.3, 0.45, 0.6)
_MICRO_F1_GIVEN_UP, _MACRO_F1_GAINED = 0.003, 0.005  # for a shift to be taken
_ROWS_AT_ONCE = 1024


def fit_calibrator(
    model: SavedModel,
    batches: Iterable[Batch],
    memory: int,
    label_counts: np.ndarray | None = None,
    exact: bool = False,
) -> Calibrator:
    """From one pass over labelled rows that the model wasn't trained on. Each counts by its weight.

    With each label's count of training rows, it also fits the threshold for label sets. If `exact`, a log loss keeps
    its own probabilities.
    """
    header, own = model.header, model.header.calibrator
    default = default_calibrator(header.kind, header.loss.link is not None, header.multilabel)
    predictor = _predictor_with(model, default, memory // 2)
    sample = collect_sample(predictor, batches, memory // 2)
    if sample is None:
        return own or default
    calibrator = default if exact and default.coefficients is None else _fit_coefficients(header, sample, default)
    probabilities = _probabilities(header, calibrator, sample)
    curves = {"labels": _label_curve(header, sample, probabilities)}
    if header.taxonomy is not None and not header.multilabel and header.kind != "chain":
        curves["ancestors"] = _ancestor_curve(predictor.ancestry, header, sample, probabilities)
    if header.kind == "chain" and find_spelling(header.labels):
        del predictor
        curves |= _chunk_curve(_predictor_with(model, calibrator, memory // 2), batches)
    calibrator = replace(calibrator, curves=curves, rows=len(sample.weights))
    if header.multilabel and (label_counts is not None or header.is_label_tree):
        calibrator = _with_threshold(calibrator, sample, probabilities, label_counts)
    return calibrator


def _predictor_with(model: SavedModel, calibrator: Calibrator, memory: int) -> Predictor:
    header = model.header
    model.header = replace(header, calibrator=calibrator)
    try:
        return Predictor(model, memory)
    finally:
        model.header = header


def _fit_coefficients(header: ModelHeader, sample: Sample, default: Calibrator) -> Calibrator:
    binary = has_two_classes(header) and not header.is_label_tree
    cells = _FITTED_CELLS * (2 if header.is_label_tree else 1)  # which has fewer terms
    some = sample.rows(slice(None, None, -(-sample.scores.size // cells)))
    if header.is_label_tree:
        prior, lowest = np.array(default.coefficients), np.array([_LEAST_SLOPE, 0, 0, -np.inf, -np.inf, 0])
        terms = beam_terms(some.scores, default.equal_ranks)
        cases = _Cases(terms, some.hits, some.sizes, some.weights, header.multilabel, has_none=True)
        return replace(default, coefficients=_rounded(cases.fit(prior, np.full(len(prior), 1.0), lowest)))
    if binary:
        second = some.labels == 1
        scores = second_margin(np.where(second[:, 1:], some.scores, some.scores[:, ::-1]))
        hits, sizes = some.hits[second][:, None], np.ones((len(scores), 1))
    else:
        some = some if header.multilabel else some.rows(some.truth >= 0)  # no slope helps an unseen label
        scores, hits, sizes = some.scores.astype(np.float64), some.hits, some.sizes
    others = [np.broadcast_to(scores[:, :1], scores.shape), np.ones(scores.shape)] * header.multilabel

    def fit(knots: tuple[float, ...], slope: float, strength: float) -> np.ndarray:
        terms = np.dstack([piece_terms(scores, knots), *others])
        cases = _Cases(terms, hits, sizes, some.weights, header.multilabel, has_none=binary or header.multilabel)
        is_slope = np.arange(terms.shape[2]) <= len(knots)
        return cases.fit(
            slope * is_slope, np.where(is_slope, strength, 0.5), np.where(is_slope, _LEAST_SLOPE * slope, -np.inf)
        )

    # One slope first. Then each piece's is held within about a third of that, until the rows show otherwise.
    usual = (default.coefficients or (1.0,))[0]
    knots: tuple[float, ...] = ()
    coefficients = fit(knots, usual, 0.5 / usual**2)
    if header.kind != "chain" and hits.any():
        slope = float(coefficients[0])
        knots = _knots(scores.ravel() if binary else scores[hits > 0], slope)
        coefficients = fit(knots, slope, 12 / slope**2)
    return replace(default, coefficients=_rounded(coefficients), knots=knots)


def _knots(scores: np.ndarray, slope: float) -> tuple[float, ...]:
    """0, and quantiles of the scores that lie at least a quarter of a logit from the other knots."""
    knots = [0.0]
    for quantile in np.quantile(scores, [0.5, 0.1, 0.9, 0.25, 0.75, 0.02, 0.98]).tolist():
        if all(slope * abs(quantile - knot) > 0.25 for knot in knots):
            knots.append(quantile)
    return _rounded(np.sort(knots))


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return tuple(float(f"{value:.6g}") for value in values)


class _Cases:
    """Choices among candidates, each of which stands for `sizes` labels, of which `hits` are true.

    With `has_none`, "none of these" is a further candidate, whose logit is 0. In a label set, each candidate competes
    with that alone.
    """

    def __init__(
        self,
        terms: np.ndarray,
        hits: np.ndarray,
        sizes: np.ndarray,
        weights: np.ndarray,
        multilabel: bool,
        has_none: bool,
    ) -> None:
        self._observed = np.tensordot(weights[:, None] * hits, terms, 2)
        if multilabel:
            terms, weights = terms.reshape(-1, 1, terms.shape[2]), (weights[:, None] * sizes).ravel()
            sizes = np.ones((len(terms), 1))
        self._terms, self._weights, self._none = terms, weights, 0.0 if has_none else -np.inf
        with np.errstate(divide="ignore"):
            self._log_sizes = np.log(sizes)

    def _evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log loss, and each candidate's probability."""
        logits = (self._terms.reshape(-1, len(point)) @ point).reshape(self._log_sizes.shape) + self._log_sizes
        largest = np.maximum(logits.max(axis=1), self._none)
        odds = np.exp(logits - largest[:, None])
        totals = odds.sum(axis=1) + np.exp(self._none - largest)
        return self._weights @ (largest + np.log(totals)) - self._observed @ point, odds / totals[:, None]

    def fit(self, prior: np.ndarray, strengths: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """Projected Newton steps on the log loss plus a quadratic pull towards `prior`."""

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            loss, shares = self._evaluate(point)
            return loss + strengths @ (point - prior) ** 2 / 2, shares

        point, flat_terms = prior, self._terms.reshape(-1, len(prior))
        loss, shares = evaluate(point)
        for _ in range(50):
            means = np.einsum("nk,nkt->nt", shares, self._terms)
            gradient = self._weights @ means - self._observed + strengths * (point - prior)
            hessian = (flat_terms.T * (shares * self._weights[:, None]).ravel()) @ flat_terms
            hessian += np.diag(strengths) - (means.T * self._weights) @ means
            step = _newton_step(gradient, hessian, point <= lowest)
            if gradient @ step < 0.01:  # twice the loss that is left to gain, summed over the rows
                break
            for _ in range(30):
                if (trial := evaluate(moved := np.maximum(point - step, lowest)))[0] < loss:
                    break
                step /= 2
            else:
                break
            point, (loss, shares) = moved, trial
        return point


def _newton_step(gradient: np.ndarray, hessian: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
    """What to subtract. A coefficient at its lower bound stays there if the gradient, or the step, points past it."""
    free = ~at_bound | (gradient < 0)
    while True:
        step = np.zeros(len(gradient))
        step[free] = np.linalg.lstsq(hessian[np.ix_(free, free)], gradient[free], rcond=None)[0]
        if not (blocked := at_bound & (step > 0)).any():
            return step
        free &= ~blocked


def _probabilities(header: ModelHeader, calibrator: Calibrator, sample: Sample) -> np.ndarray:
    """Those of the sample's listed labels, as prediction would give them."""

    def of_rows(rows: Sample) -> np.ndarray:
        scores = rows.scores.astype(np.float64)
        if header.is_label_tree:
            return calibrator.beam_probabilities(scores, header.multilabel)
        if calibrator.coefficients is None:
            shares = header.loss.link(scores, header.multilabel)
        elif header.multilabel:
            shares = sigmoid(calibrator.linear_logits(scores, multilabel=True))
        elif has_two_classes(header):
            signs = 2.0 * rows.labels - 1
            shares = sigmoid(signs * calibrator.linear_logits(second_margin(scores) * signs[:, 1:], multilabel=False))
        else:
            shares = softmax(calibrator.linear_logits(scores, multilabel=False))
        return shares if header.multilabel else shares / (shares * rows.sizes).sum(axis=1, keepdims=True)

    starts, listed = range(0, len(sample.weights), _ROWS_AT_ONCE), sample.labels.shape[1]
    parts = (of_rows(sample.rows(slice(start, start + _ROWS_AT_ONCE))) for start in starts)
    return np.concatenate([part[:, :listed].astype(np.float32) for part in parts])


def _counts_above(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of the probabilities that reach each of CONFIDENCES."""
    bins = np.bincount(CONFIDENCES.searchsorted(probabilities.ravel(), "right"), weights.ravel(), len(CONFIDENCES) + 1)
    return np.cumsum(bins[::-1])[::-1][1:]


def _label_curve(header: ModelHeader, sample: Sample, probabilities: np.ndarray) -> list[list[float]]:
    """Rows with no known feature are left out, as they get no answer."""
    given = probabilities.shape[1] if header.multilabel else 1
    weights = (sample.weights * sample.familiar)[:, None] * (sample.labels[:, :given] >= 0)
    counts = [_counts_above(probabilities[:, :given], part) for part in (weights, weights * sample.hits[:, :given])]
    return np.round(counts, 2).tolist()


def _chunk_curve(predictor: Predictor, batches: Iterable[Batch]) -> dict[str, list[list[float]]]:
    """It takes a second pass, since a chunk's probability doesn't follow from its items'."""
    spelling, numbering = find_spelling(predictor.header.labels), TrueLabels(predictor.header)
    assert spelling is not None
    chunker, counts = Chunker(spelling), np.zeros((2, len(CONFIDENCES)))
    for batch in batches:
        true_labels = numbering.of(batch)
        for found in predictor.predict(batch, PredictOptions(spans=True)):
            bounds = found.tile.sequence_indptr
            assert found.spans is not None and bounds is not None
            true = chunker.chunks(numbering.names, true_pairs(found, true_labels)[1], bounds)
            right = chunker.chunks(numbering.names, found.labels, bounds).are_among(true)
            counts += [_counts_above(found.spans.probabilities, part) for part in (np.ones(len(right)), right)]
    return {"chunks": counts.tolist()} if counts.any() else {}


def _ancestor_curve(
    ancestry: Ancestry, header: ModelHeader, sample: Sample, probabilities: np.ndarray
) -> list[list[float]]:
    """A row is answered up to the sum of its top ancestor, and wrongly up to that of its last wrong one."""
    true = ancestry.nodes_of([*header.outcomes, None])[sample.truth]
    largest, largest_wrong = np.zeros((2, len(true)))
    for nodes, sums in ancestry.climb(sample.labels, probabilities):
        largest = np.maximum(largest, sums)
        largest_wrong = np.maximum(largest_wrong, sums * ~ancestry.is_under(true, nodes))
    weights = sample.weights * sample.familiar
    answered = _counts_above(largest, weights)
    return np.round([answered, answered - _counts_above(largest_wrong, weights)], 2).tolist()


def _with_threshold(
    calibrator: Calibrator, sample: Sample, probabilities: np.ndarray, label_counts: np.ndarray | None
) -> Calibrator:
    """The threshold with the best micro F1, and a shift by frequency if that raises macro F1 at next to no cost."""
    rows, ranks = np.nonzero((sample.labels >= 0) & (probabilities > 1e-3))
    labels, values, weights = sample.labels[rows, ranks], probabilities[rows, ranks], sample.weights[rows]
    right = weights * sample.hits[rows, ranks]
    if not right.any():
        return calibrator
    true = sample.weights @ sample.truth
    order = np.argsort(-values, kind="stable")
    # With calibrated probabilities the best threshold is half the best F1, which is steadier than where it was met.
    half_f1 = np.cumsum(right[order]) / (np.cumsum(weights[order]) + true)
    plain = replace(calibrator, threshold=float(f"{max(half_f1.max(), 1e-3):.3g}"))
    if label_counts is None:
        return plain
    expected = true * label_counts / label_counts.sum()
    supports = np.maximum(np.bincount(labels, right, len(label_counts)), expected * (expected >= 1))
    counts = tuple(label_counts.tolist())

    def f1_scores(candidate: Calibrator) -> tuple[float, float]:
        given = values >= candidate.label_thresholds[labels]
        found, guessed = (np.bincount(labels[given], part[given], len(counts)) for part in (right, weights))
        met = guessed + supports > 0
        return 2 * found.sum() / (guessed.sum() + true), float(np.mean(2 * found[met] / (guessed + supports)[met]))

    micro, best_macro = f1_scores(replace(plain, label_counts=counts))
    best, best_macro = plain, best_macro + _MACRO_F1_GAINED
    for shift in _SHIFTS:
        for factor in (1.0, 1.1, 1.25):  # a shift gives more labels, so the common ones can afford a higher threshold
            threshold = float(f"{factor * max(half_f1.max(), 1e-3):.3g}")
            shifted = replace(plain, threshold=threshold, shift=shift, label_counts=counts)
            shifted_micro, macro = f1_scores(shifted)
            if shifted_micro >= micro - _MICRO_F1_GIVEN_UP and macro > best_macro:
                best, best_macro = shifted, macro
    return best
