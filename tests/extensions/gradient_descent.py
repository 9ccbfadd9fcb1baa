"""A whole method in one file. In the package, this would be ooc/methods/gradient_descent/method.py."""

import numpy as np

from ooc.data.rows import Columns, load_rows
from ooc.methods.base import Method
from ooc.methods.loop import Snapshot, SolverLoop
from ooc.model.weights import WeightBlock


class GradientDescent(Method, name="gradient-descent"):
    """Gradient descent on a dense copy of the rows."""

    models = ("softmax",)
    takes_intercept = False

    def penalty_refusal(self, penalty):
        return "takes --l2 alone" if penalty.sparse else None

    def trainer(self, job):
        if (shortfall := 8 * job.store.rows * job.store.features - job.budget.free()) > 0:
            raise job.budget.refusal(shortfall, "for a dense copy of the rows")
        return DenseTrainer(job)


class DenseTrainer:
    def __init__(self, job):
        self.columns = Columns.of(job.store, job.problem, np.float64, fold=False, by_frequency=False)
        loaded = load_rows(job.store.segments, job.problem, self.columns)
        rows = np.repeat(np.arange(job.store.rows), np.diff(loaded.rows.indptr))
        self.x = np.zeros((job.store.rows, len(self.columns.keys)))
        self.x[rows, loaded.rows.columns] = loaded.rows.values
        self.truth = np.eye(job.header.outputs)[loaded.truth.labels]

    def solve(self, penalty, stopping, start, observer, folder):
        return Descent(self, penalty.l2, stopping, observer).run()


class Descent(SolverLoop):
    def __init__(self, data, l2, stopping, observer):
        super().__init__(stopping, observer)
        self.data, self.l2, self.w = data, l2, np.zeros((data.x.shape[1], data.truth.shape[1]))

    def advance(self):
        x, truth = self.data.x, self.data.truth
        scores = x @ self.w
        logs = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
        gradient = x.T @ (np.exp(logs) - truth) + self.l2 * self.w
        self.value = self.l2 / 2 * (self.w**2).sum() - (logs * truth).sum()
        self.lower_bound = self.value - (gradient**2).sum() / (2 * self.l2)
        self.report()
        if verdict := self.certified() or self.limit():
            return verdict
        self.w = self.w - gradient / (np.linalg.norm(x, 2) ** 2 / 2 + self.l2)
        self.iterations += 1

    def totals(self):
        return self.value, self.iterations, 0

    def snapshot(self):
        features, outputs = self.w.shape
        every_output = np.tile(np.arange(outputs, dtype=np.uint32), features)
        block = WeightBlock(self.data.columns.keys, outputs * np.arange(features + 1), every_output, self.w.ravel())
        return Snapshot(self.w.size, self.w.size, features, lambda: iter([block]))

    def features_kept(self):
        return len(self.w)
