import pickle
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.ensemble import StackingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, label_ranking_average_precision_score, make_scorer
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from ooc import DataError, StorageError, UsageError
from ooc.estimators import CRF, LinearClassifier, TaxonomyClassifier

pytestmark = pytest.mark.filterwarnings("ignore:every weight is zero", "ignore:no label has the --label-path")


@parametrize_with_checks([LinearClassifier(), TaxonomyClassifier(label_path=">", l2=1)])
def test_scikit_learn_checks(estimator, check):
    if "sample_weight_equivalence" in repr(check):  # compares two fits to 1e-7, far inside the default tolerance
        estimator = clone(estimator).set_params(tol=1e-12, auto=False)
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "estimator_tags_renamed",
        "valid_tag_types",
        "no_attributes_set_in_init",
        "do_not_raise_errors_in_init_or_set_params",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "estimators_unfitted",
    ],
)
def test_scikit_learn_checks_that_fit_no_matrix(check):
    getattr(estimator_checks, f"check_{check}")("CRF", CRF())


@pytest.mark.parametrize("estimator", [LinearClassifier, TaxonomyClassifier, CRF])
def test_every_parameter_is_documented(estimator):
    headings = re.findall(r"^ *(\w+(?:, \w+)*)(?: : .*)?$", estimator.__doc__, re.MULTILINE)
    assert set(estimator().get_params()) <= set(", ".join(headings).split(", "))


def test_pickles_older_and_newer_than_the_class():
    state = LinearClassifier(l2=3, tol=0.5).__getstate__()
    older = LinearClassifier.__new__(LinearClassifier)
    older.__setstate__({name: value for name, value in state.items() if name not in ("tol", "_pickle_version")})
    assert older.get_params() == LinearClassifier(l2=3).get_params()
    with pytest.raises(StorageError, match="Upgrade"):
        older.__setstate__(state | {"_pickle_version": state["_pickle_version"] + 1})


def with_ones(matrix):
    return np.column_stack([matrix.toarray(), np.ones(matrix.shape[0])])


@pytest.mark.parametrize("names", [("ant", "bee", "cat"), ("10", "9", "9"), ("1", "1.0", ""), (True, False, False)])
def test_agrees_with_logistic_regression(problem, names):
    matrix, labels = problem
    labels, weights = np.array(names)[np.unique(labels, return_inverse=True)[1]], np.arange(150) % 3
    ours = LinearClassifier(l2=2, tol=1e-9).fit(matrix, labels, weights)
    theirs = LogisticRegression(C=0.5, fit_intercept=False, tol=1e-10).fit(with_ones(matrix), labels, weights)
    assert np.column_stack([ours.coef_, ours.intercept_]) == pytest.approx(theirs.coef_, abs=1e-3)
    assert ours.decision_function(matrix) == pytest.approx(theirs.decision_function(with_ones(matrix)), abs=3e-3)
    assert ours.predict_proba(matrix) == pytest.approx(theirs.predict_proba(with_ones(matrix)), abs=1e-3)
    assert ours.predict(matrix).tolist() == theirs.predict(with_ones(matrix)).tolist()


@pytest.mark.parametrize("class_weight", ["balanced", {"ant": 3, "cat": 0.5}])
def test_class_weights_count_sample_weights(problem, class_weight):
    matrix, labels = problem
    weights = np.where(labels == "bee", 4, 1) * (np.arange(150) % 3)
    ours = LinearClassifier(l2=1, tol=1e-9, class_weight=class_weight, fit_intercept=False)
    theirs = LogisticRegression(tol=1e-10, class_weight=class_weight, fit_intercept=False)
    expected = theirs.fit(matrix, labels, weights).coef_
    assert ours.fit(matrix, labels, weights).coef_ == pytest.approx(expected, abs=1e-3)


def test_agrees_with_linear_svc(problem):
    ours = LinearClassifier("ovr-hinge", l2=1, tol=1e-9).fit(*problem)
    theirs = LinearSVC(tol=1e-8).fit(problem[0].toarray(), problem[1])
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-3)
    assert (ours.predict_proba(problem[0]).argmax(axis=1) == theirs.decision_function(problem[0]).argmax(axis=1)).all()


def test_multilabel_with_a_label_that_no_row_has(problem):
    matrix, _ = problem
    indicator = np.column_stack([matrix[:, :11].toarray() > 0.3, np.zeros(150)]).astype(int)
    ours = LinearClassifier(l2=1, tol=1e-9).fit(matrix, scipy.sparse.csr_array(indicator))
    theirs = OneVsRestClassifier(LogisticRegression(fit_intercept=False, tol=1e-10))
    expected = theirs.fit(with_ones(matrix), indicator[:, :11]).predict_proba(with_ones(matrix))
    assert ours.predict_proba(matrix) == pytest.approx(np.pad(expected, ((0, 0), (0, 1))), abs=1e-3)
    ranking = LinearClassifier("hinge", l2=1).fit(matrix, indicator)
    assert (ranking.predict(matrix) == (matrix @ ranking.coef_.T + ranking.intercept_ > 0)).all()
    assert f1_score(indicator, ranking.predict(matrix), average="micro") > 0.8


def test_an_unpenalised_intercept(problem):
    ours = LinearClassifier(l2=5, intercept=True, tol=1e-9).fit(*problem)
    theirs = LogisticRegression(C=0.2, tol=1e-10).fit(*problem)
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-3)
    assert ours.intercept_ - ours.intercept_.mean() == pytest.approx(theirs.intercept_, abs=1e-3)


def test_explanations_add_up_to_the_decision_function(problem):
    frame = pd.DataFrame(problem[0].toarray(), columns=list("abcdefghijkl"))
    ours = LinearClassifier(l2=1, solver="dual", scale="tfidf", prune=0.01).fit(frame, problem[1])
    reasons = ours.explain(frame, 99)
    sums = [sum(reason["contribution"] for reason in row) for row in reasons]
    assert sums == pytest.approx(ours.decision_function(frame).max(axis=1))
    assert {reason["feature"] for row in reasons for reason in row} == {*frame.columns, "(bias)"}


@pytest.mark.parametrize("model", ["logistic", "label-tree"])
def test_thresholds_change_after_fit(problem, model):
    """Some rows have more labels than a label tree looks for at first."""
    matrix = problem[0]
    sets = matrix @ np.random.default_rng(0).normal(size=(12, 40)) > 0
    ours = LinearClassifier(model, l2=1).fit(matrix, sets.astype(int))
    probabilities = ours.predict_proba(matrix)
    chosen = ours.set_params(threshold=0.4).predict(matrix)
    assert chosen.sum(axis=1).max() > 16 and f1_score(sets, chosen, average="micro") > 0.85
    assert (chosen == (probabilities >= 0.4)).all() and (chosen == (ours.decision_function(matrix) > 0)).all()
    assert (ours.set_params(threshold=1, at_least=30).predict(matrix).sum(axis=1) == 30).all()


def test_label_trees(problem):
    matrix, labels = problem
    ours = LinearClassifier("label-tree", trees=2, beam=3).fit(matrix, labels)
    assert ours.predict(matrix).tolist() == ours.classes_[ours.predict_proba(matrix).argmax(axis=1)].tolist()
    assert ours.score(matrix, labels) > 0.7 and not hasattr(ours, "coef_")
    sets = [["cap"], ["boot", "cap"], ["boot"], ["sock"]] * 5
    rows = np.array([[name in row for name in ("cap", "boot", "sock")] for row in sets], float)
    parents = {"cap": "wool", "boot": "feet", "sock": ["feet", "wool"]}
    ours = TaxonomyClassifier(parents, all_parents=True, l2=0.1).fit(rows, sets)
    assert (ours.model_.kind, ours.predict(rows), ours.score(rows, sets)) == ("label-tree", sets, 1)


def test_auto_chooses_what_is_not_given(problem, sentences):
    ours = LinearClassifier("ovr-hinge", auto=True).fit(*problem)
    assert "--l2" in ours.result_.chosen and ours.model_.kind == "ovr-hinge" and ours.score(*problem) > 0.7
    X = [[[word] for word in sentence] for sentence in sentences[0]]
    crf = CRF(auto=True).fit(X, sentences[1])
    assert crf.result_.chosen and crf.score(X, sentences[1]) == 1


def test_grid_search_over_a_pipeline_leaves_no_files(tmp_path):
    texts = ["red shoe", "blue shoe", "red boot", "old boot", "red hat", "blue hat"] * 4
    labels = ["Feet > Shoe", "Feet > Shoe", "Feet > Boot", "Feet > Boot", "Head", "Head"] * 4
    classifier = TaxonomyClassifier(label_path=">", memory="300MB", scratch=tmp_path)
    search = GridSearchCV(make_pipeline(TfidfVectorizer(), classifier), {"taxonomyclassifier__l1": [100, 0.1]}, cv=2)
    assert search.fit(texts, labels).best_params_ == {"taxonomyclassifier__l1": 0.1}
    assert pickle.loads(pickle.dumps(search)).predict(["green boot", "hat"]).tolist() == ["Feet > Boot", "Head"]
    with pytest.raises(DataError, match="taxonomy"):
        TaxonomyClassifier({"a": "top"}, scratch=tmp_path).fit(np.eye(2), ["a", "b"])
    assert not list(tmp_path.iterdir())


def test_taxonomy_predicts_among_the_classes_of_y(problem):
    matrix, labels = problem
    numbers = np.unique(labels, return_inverse=True)[1]
    classifier = TaxonomyClassifier({0: 7, 1: 7, 2: None, 5: 7}, l2=1).fit(matrix, numbers)
    assert sorted(classifier.model_.labels) == ["0", "1", "2", "5"]
    probabilities = classifier.predict_proba(matrix)
    assert probabilities.sum(axis=1) == pytest.approx(1)
    assert classifier.predict(matrix).tolist() == probabilities.argmax(axis=1).tolist()
    assert classifier.score(matrix, numbers) > 0.7
    with pytest.raises(UsageError, match="Give one"):
        TaxonomyClassifier().fit(matrix, numbers)


def test_a_script_for_sklearn_crfsuite(sentences):
    def features(sentence):
        return [{"bias": 1.0, "word.lower()": word, "word.istitle()": word.istitle()} for word in sentence]

    def flat_f1(truth, predicted, **options):
        return f1_score(np.concatenate(truth), np.concatenate(predicted), **options)

    X, y = [features(sentence) for sentence in sentences[0]], sentences[1]
    crf = CRF(c1=0.1, c2=0.1, max_iterations=100)
    crf.fit(X, y)
    labels = list(crf.classes_)
    labels.remove("P")
    assert crf.predict([X[0], [], X[1]]) == [y[0], [], y[1]]
    assert crf.predict_single(X[3]) == y[3]
    assert crf.score(X, y) == 1
    assert crf.predict_marginals_single(X[0])[1]["N"] > 0.8
    assert Counter(crf.transition_features_).most_common(1)[0][0] == ("D", "N")
    assert crf.state_features_["word.lower():the", "D"] > 1
    assert crf.num_attributes_ == len(crf.attributes_) < crf.size_
    scorer = make_scorer(flat_f1, average="weighted", labels=labels)
    search = GridSearchCV(crf, {"c1": [1000, 0.1]}, cv=2, scoring=scorer).fit(X, y)
    assert (search.best_params_, search.best_score_) == ({"c1": 0.1}, 1)
    assert pickle.loads(pickle.dumps(search.best_estimator_)).predict(X) == y


def test_crf_on_generators_keeps_the_type_of_labels(sentences):
    words, tags = sentences
    X, y = [[[word] for word in sentence] for sentence in words], [list(map(ord, sentence)) for sentence in tags]
    crf = CRF(c2=0.1).fit(iter(X), iter(y), X, y)
    assert (crf.predict(iter(X)), crf.result_.score) == (y, 1)
    pronoun, verb = map(ord, "PV")
    assert crf.predict_single([["we"], ["can"]]) == [pronoun, verb]
    assert crf.predict_marginals_single(X[0], [pronoun, None, None])[0][pronoun] == 1
    assert [reason["feature"] for reason in crf.explain(X[:1], 1)[0][0]] == ["the"]
    with pytest.warns(ConvergenceWarning):
        CRF(max_iterations=1).fit(X, y)


def words_problem(rows=600):
    random = np.random.default_rng(0)
    labels = random.integers(3, size=rows)
    counts = random.poisson(0.05 + 0.15 * (np.arange(90) % 3 == labels[:, None]))
    return scipy.sparse.csr_array(counts / np.maximum(np.linalg.norm(counts, axis=1, keepdims=True), 1)), labels


@pytest.mark.parametrize("units", [None, 10.0 ** (np.arange(12) % 4)])
def test_with_no_parameters_it_is_as_accurate_as_linear_svc_and_coef_gives_its_scores(problem, units):
    matrix, labels = words_problem() if units is None else ((problem[0].toarray() + 1) * units, problem[1])
    train, test = slice(None, None, 2), slice(1, None, 2)
    ours, theirs = (each.fit(matrix[train], labels[train]) for each in (LinearClassifier(), LinearSVC()))
    assert ours.score(matrix[test], labels[test]) >= theirs.score(matrix[test], labels[test]) - 0.03
    assert matrix @ ours.coef_.T + ours.intercept_ == pytest.approx(ours.decision_function(matrix), abs=1e-4)
    assert not LinearClassifier(fit_intercept=False).fit(matrix, labels).intercept_.any()


def test_a_tuned_hinge_can_be_stacked():
    matrix, labels = words_problem(200)
    stack = StackingClassifier([("ooc", LinearClassifier("ovr-hinge", auto=True))], cv=2).fit(matrix, labels)
    assert stack.stack_method_ == ["predict_proba"] and stack.score(matrix, labels) > 0.8


def test_a_label_that_a_fold_lacks_has_a_finite_score():
    rows = np.tile([[1, 0], [0, 1], [1, 1]], (2, 1))
    sets = np.column_stack([rows, np.arange(6) == 0])
    ranking = make_scorer(label_ranking_average_precision_score, response_method="decision_function")
    assert np.isfinite(cross_val_score(LinearClassifier(l2=1), rows, sets, cv=2, scoring=ranking)).all()


def test_crf_takes_sklearn_crfsuites_defaults_and_cross_val_predict(sentences):
    X, y = [[[word] for word in sentence] for sentence in sentences[0]], sentences[1]
    assert cross_val_predict(CRF(c1=None, c2=None), X, y, cv=2).tolist() == y


def test_crf_keeps_to_the_tag_scheme_unless_told_otherwise():
    crf = CRF(c2=0.01).fit([[["new"], ["york"], ["is"]]] * 4, [["B-LOC", "I-LOC", "O"]] * 4)
    assert crf.predict_single([["york"]]) != ["I-LOC"]
    assert crf.set_params(legal_tags=False).predict_single([["york"]]) == ["I-LOC"]


def test_the_threshold_of_two_classes_and_a_precision():
    matrix, labels = words_problem(3000)
    names = np.where(labels == 1, "spam", "ham")
    ours = LinearClassifier().fit(matrix[:2000], names[:2000])
    matrix, names = matrix[2000:], names[2000:]
    spam = ours.predict_proba(matrix)[:, 1] >= 0.1
    assert ((ours.set_params(threshold=0.1).predict(matrix) == "spam") == spam).all()
    answers = ours.set_params(threshold=None, precision=0.95).predict(matrix)
    answered = np.not_equal(answers, None)
    assert 0.3 < answered.mean() < 1 and (answers == names)[answered].mean() > 0.93
    assert ours.score(matrix, names) == (answers == names).mean()


@pytest.mark.parametrize("label", ["e\u0301te\u0301", "\u09df"])
def test_labels_that_are_not_in_unicodes_normal_form_come_back_as_written(label):
    rows, labels = np.tile(np.eye(3), (4, 1)), [label, "b", "c"] * 4
    for classifier in (LinearClassifier(l2=1), TaxonomyClassifier({label: "x", "b": "y", "c": "y"}, l2=1)):
        assert classifier.fit(rows, labels).predict(rows).tolist() == labels
    assert CRF().fit([[["a"], ["b"]]] * 3, [[label, "O"]] * 3).predict_single([["a"], ["b"]]) == [label, "O"]


@pytest.mark.parametrize("auto", [None, True])
def test_tuned_coefficients_give_the_scores_where_bins_would_fit_better(auto):
    X = np.random.default_rng(0).normal(size=(300, 3)) * [1, 10, 100]
    fitted = LinearClassifier(auto=auto, scale="standard").fit(X, abs(X[:, 1]) > 7)
    assert (X @ fitted.coef_.T + fitted.intercept_)[:, 0] == pytest.approx(fitted.decision_function(X), abs=1e-5)
    assert {reason["feature"] for row in fitted.explain(X) for reason in row} <= {0, 1, 2, "(bias)", "(intercept)"}
