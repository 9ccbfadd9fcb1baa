"""Prox-QN's inner problem: the x that minimises g . d + d' B d / 2 + penalty(x), where d = x - w.

With B = D + V J V' and u = J V' d, the answer is x(u) = prox_D(w - (g + V u) / D), which leaves 32 equations
J u = V' (x(u) - w), however many weights there are. Newton's method solves them, in a pass over the blocks a step.
Where it doesn't settle, randomised coordinate descent goes on from its best point. Alone, that is slow along just the
flat directions that B has learnt.

Those kernels know the fused penalties. Any other is left to accelerated proximal gradient steps on the model.
"""

import functools

import numpy as np
from numpy.random import Generator

from ooc.methods.prox_qn.blocks import Block, BlockedPoint
from ooc.methods.prox_qn.step.curvature import SIGNS, QuadraticModel
from ooc.methods.prox_qn.step.history_kernels import MEMORY, RANK, copy_history, newton_pass, remember
from ooc.methods.prox_qn.step.inner_kernels import RUN, Subproblem, group_slopes, respond, sweep
from ooc.penalties.base import Penalty
from ooc.penalties.fused import UNPENALISED

_GRADIENT_STEPS = 50
_NEWTON_STEPS = 10
_SETTLED = 0.01  # of what the model offers, that Newton's method may leave
_SIGNS_MATRIX = np.diag(SIGNS)
_SWEEPS = 5
_STRIDE = 2000  # pairs whose scaled history stays in cache

_Sums = tuple[float, np.ndarray, np.ndarray]  # over a block: the value's separable part, [DS Y]' d, the Gram matrix


def minimise(model: QuadraticModel, point: BlockedPoint, random: Generator) -> np.ndarray | None:
    """Give each block its `x`. Under a group penalty, `shape` must be constant within each group.

    Returns the Gram matrix of the last `slopes`, if they don't depend on the model's scale.
    """
    for block in point.blocks:
        if "history" not in block:
            block["history"] = np.zeros((RANK, block.size), np.float32)
    if not point.penalty.fused:
        _proximal_gradient(model, point)
        return None
    projected, gram, settled = _newton(model, point)
    if not settled:
        _coordinate_descent(model, point, SIGNS * projected, random)
    return None if point.penalty.grouped or point.penalty.l2 else gram


@functools.cache
def load_kernels(grouped: bool = False) -> None:
    """Load the kernels that a short run may not reach, so that a memory plan counts them."""
    none, places, table = np.zeros(0), np.zeros(0, np.int64), np.zeros((0, RANK), np.float32)
    problem = Subproblem(none, none, none, places, none > 0, UNPENALISED)
    flat, shares = table.ravel(), np.zeros(RANK, np.float32)
    newton_pass((flat, none, none, none, none > 0), (0.0, 0.0, 0.0), shares, False, (none, flat, none, flat))
    remember((flat, none, none, none, none, none, flat), 0, 0.0, np.zeros((0, RANK)))
    sweep(problem, table, places, np.zeros(RANK), none)
    copy_history(table, places, places, table)
    if grouped:
        respond(problem, table, none)
        group_slopes(problem, none, none, np.zeros((2, 0)))


def _subproblem(model: QuadraticModel, penalty: Penalty, block: Block) -> Subproblem:
    groups = block["indptr"] if penalty.grouped else np.zeros(0, np.int64)
    return Subproblem(
        model.scale * block["shape"], block["w"], block["gradient"], groups, block["free"], penalty.strengths
    )


def _combine(table: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[S a, Y b], where `shares` is a and then b."""
    return (shares.astype(np.float32).reshape(2, 1, MEMORY) @ table.reshape(2, MEMORY, -1))[:, 0]


def _project(table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The transpose of `_combine`."""
    return (table.reshape(2, MEMORY, -1) @ vectors.astype(np.float32, copy=False)[:, :, None]).ravel()


def _scaled(table: np.ndarray, diagonal: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """[DS Y]', with each pair's entries multiplied by its factor."""
    both = np.empty((2, 1, len(factors)), np.float32)
    both[0, 0], both[1, 0] = diagonal * factors, factors
    return (table.reshape(2, MEMORY, -1) * both).reshape(RANK, -1)


def _gram(table: np.ndarray, diagonal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[DS Y]' diag(weights) [DS Y], for weights that are not negative."""
    result, roots = np.zeros((RANK, RANK)), np.sqrt(weights)
    for start in range(0, len(roots), _STRIDE):
        part = slice(start, start + _STRIDE)
        scaled = _scaled(table[:, part], diagonal[part], roots[part])
        result += scaled @ scaled.T
    return result


def _newton(model: QuadraticModel, point: BlockedPoint) -> tuple[np.ndarray, np.ndarray, bool]:
    """Set `x` to the best point that Newton's method meets, w at worst.

    Returns its V' d, the last Gram matrix, and whether the method settled.
    """
    best, best_value, gram = np.zeros(RANK), 0.0, np.zeros((RANK, RANK)) if model.gram is None else model.gram
    base, base_value, change, length = np.zeros(RANK), np.inf, np.zeros(RANK), 1.0  # the step in hand
    for number in range(_NEWTON_STEPS):
        u, afresh = base - length * change, point.penalty.grouped or (not number and model.gram is None)
        each = _group_pass if point.penalty.grouped else functools.partial(_separable_pass, not afresh)
        task = functools.partial(each, model, point.penalty, (model.mixing @ u).astype(np.float32))
        values, projections, grams = zip(*point.each(task), strict=True)
        projected = sum(projections, np.zeros(RANK)) @ model.mixing
        value = sum(values) + (SIGNS * projected) @ projected / 2
        gram = sum(grams, np.zeros_like(gram) if afresh else gram)
        unchanged = length == 1 and best_value < 0 and abs(value - best_value) <= -_SETTLED * best_value
        if value < best_value:
            best, best_value = projected, value
            for block in point.blocks:
                block.move("trial", "x")
        if unchanged:
            return best, gram, True
        if value >= base_value:  # the step crossed too many kinks
            length /= 2
            continue
        slopes, error = model.mixing.T @ gram @ model.mixing, SIGNS * u - projected
        try:
            base, base_value, change, length = u, value, np.linalg.solve(_SIGNS_MATRIX + slopes, error), 1.0
        except np.linalg.LinAlgError:
            break
        # x(u) is exact for a gradient that is off by V J error, so the next step should gain this much.
        if value < 0 and abs((SIGNS * error) @ slopes @ change) / 2 <= -_SETTLED * value / 4:
            return best, gram, True
    for block in () if best_value else point.blocks:
        block["x"] = block["w"].copy()
    return best, gram, False


def _separable_pass(counted: bool, model: QuadraticModel, penalty: Penalty, shares: np.ndarray, block: Block) -> _Sums:
    """Set `trial` to x(u). If the block's `slopes` are `counted` already, the Gram matrix is only their change's."""
    table, shape, x = block["history"], block["shape"], np.empty(block.size)
    slopes = block["slopes"] if counted else np.empty(block.size, np.float32)
    projected, gram = np.zeros(RANK), np.zeros((RANK, RANK), np.float32)
    arrays = table.reshape(-1), shape, block["w"], block["gradient"], block["free"]
    numbers = float(model.scale), penalty.l1, penalty.l2
    value = newton_pass(arrays, numbers, shares, counted, (x, slopes, projected, gram.reshape(-1)))
    block["trial"], block["slopes"] = x, slopes
    return value, projected, gram if counted else _gram(table, model.scale * shape, slopes / (model.scale * shape))


def _group_pass(model: QuadraticModel, penalty: Penalty, shares: np.ndarray, block: Block) -> _Sums:
    problem, table = _subproblem(model, penalty, block), block["history"]
    pulls, x, diagonal = _combine(table, shares), np.empty(block.size), problem.diagonal
    value = respond(problem, pulls, x) + penalty.change(problem.w, x, block.groups)
    slopes, directions, block["trial"] = np.zeros(block.size), np.zeros((2, block.size)), x
    group_slopes(problem, x, slopes, directions)
    gram = _gram(table, diagonal, slopes / diagonal)
    for direction in directions[[penalty.group > 0, penalty.linf > 0]]:
        rows = np.add.reduceat(_scaled(table, diagonal, direction), problem.groups[:-1], axis=1)
        gram += rows @ rows.T
    return value, _project(table, pulls), gram


def _coordinate_descent(model: QuadraticModel, point: BlockedPoint, pull: np.ndarray, random: Generator) -> None:
    @functools.lru_cache(1)
    def parts(block: Block) -> tuple[Subproblem, np.ndarray]:
        problem = _subproblem(model, point.penalty, block)
        return problem, _scaled(block["history"], problem.diagonal, np.ones(block.size)).T @ mixing

    mixing = model.mixing.astype(np.float32)
    for _ in range(_SWEEPS):
        for number in random.permutation(len(point.blocks)):
            block = point.blocks[number]
            (problem, factors), x = parts(block), block["x"]
            runs = -(-(len(problem.groups) - 1 if point.penalty.grouped else block.size) // RUN)
            sweep(problem, factors, random.permutation(runs), pull, x)
            block["x"] = x


def _proximal_gradient(model: QuadraticModel, point: BlockedPoint) -> None:
    """FISTA in the metric of D. A step that doesn't gain is dropped, with the momentum."""
    penalty, (scale, mixing, _) = point.penalty, model

    def start(block: Block) -> np.ndarray:
        block["x"] = block["ahead"] = block["w"]
        block["slope"] = block["slope_ahead"] = block["gradient"]
        return _gram(block["history"], scale * block["shape"], 1 / (scale * block["shape"]))

    def propose(block: Block) -> np.ndarray:
        diagonal = scale * block["shape"]
        steps = 1 / (diagonal * (1 + largest))
        block["trial"] = trial = penalty.prox(block["ahead"] - steps * block["slope_ahead"], block.groups, steps)
        return _project(block["history"], np.stack([diagonal, np.ones(block.size)]) * (trial - block["w"]))

    def judge(shares: np.ndarray, block: Block) -> float:
        x, trial, pulls = block["x"], block["trial"], _combine(block["history"], shares)
        block["found"] = found = block["gradient"] + scale * block["shape"] * (trial - block["w"] + pulls[0]) + pulls[1]
        return (block["slope"] + found) @ (trial - x) / 2 + penalty.change(x, trial, block.groups)

    largest, streak = np.linalg.eigvalsh((mixing.T @ sum(point.each(start)) @ mixing)[:MEMORY, :MEMORY])[-1], 0
    for _ in range(_GRADIENT_STEPS):
        shares = mixing @ (SIGNS * (np.sum(list(point.each(propose)), axis=0, dtype=np.float64) @ mixing))
        gains = sum(point.each(functools.partial(judge, shares))) < 0
        momentum, streak = streak / (streak + 3), streak + 1 if gains else 0
        for block in point.blocks:
            for now, new, ahead in (("x", "trial", "ahead"), ("slope", "found", "slope_ahead")):
                old, found = block[now], block[new if gains else now]
                block[now], block[ahead] = found, found + momentum * (found - old)
