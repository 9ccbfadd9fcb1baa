"""Every case, by name, in the order of the tables' rows."""

import importlib
import pkgutil
from functools import partial

from tools.bench import tasks
from tools.bench.cases import figures, kernels, penalties, retraining, scale, speed, streaming, throughput
from tools.bench.cases.case import Case


def _solo(task: tasks.Task, minutes: float, goal: float = 1e-4) -> Case:
    return Case(partial(speed.against_plain, task, goal), minutes, "the plain solver; time, memory and quality")


def _peer(task: tasks.Task, peer: speed.Peer, goal: float, patience: float, minutes: float) -> Case:
    return Case(partial(speed.against_peer, task, peer, goal, patience), minutes, f"against {peer.name}")


CASES = {
    "ocr-crfsuite": _peer(tasks.OCR, speed.CRFSUITE, 1e-3, 200, minutes=12),
    "conll-crfsuite": _peer(tasks.CONLL, speed.CRFSUITE, 1e-3, 20, minutes=8),
    "news20-saga": _peer(tasks.NEWS20, speed.SAGA, 2e-3, 50, minutes=2),
    "news20-group-lightning": _peer(tasks.NEWS20_GROUP, speed.LIGHTNING, 1e-4, 5, minutes=1.5),
    "a9a-liblinear": _peer(tasks.A9A, speed.LIBLINEAR, 1e-4, 1, minutes=0.5),
    "ocr": _solo(tasks.OCR, 1),
    "conll": _solo(tasks.CONLL, 3),
    "news20": _solo(tasks.NEWS20, 0.5),
    "lshtc": _solo(tasks.LSHTC, 1.5),
    "wordnet": _solo(tasks.WORDNET, 10, goal=1e-3),
    "solvers": Case(penalties.solvers, 2.5, "each solver on news20-group, and conll-l2 under 512MB"),
    "grouped-chain": Case(penalties.grouped_chain, 2, "conll under --group beside --l1"),
    "kernels": Case(kernels.shares, 0.3, "the hot kernels' share of the processor's limits", alone=True),
    "threads": Case(speed.two_threads, 5, "two threads against one", alone=True),
    "vw": Case(streaming.against_vw, 1.5, "news20 from text, against a tuned Vowpal Wabbit"),
    "ingest-libsvm": Case(throughput.libsvm, 1, "500 MB against load_svmlight_file"),
    "ingest-text": Case(throughput.text, 1.5, "200 MB against HashingVectorizer"),
    "ingest-conll": Case(throughput.conll, 0.3, "against features built in Python for python-crfsuite"),
    "tag-conll": Case(throughput.tagging, 1, "prediction against python-crfsuite"),
    "startup": Case(throughput.startup, 2, "--help, the first run's compilation, a small second run"),
    "lshtc-paper": Case(scale.paper_shape, 1, "121.8M parameters, generated, under 384MB and 256MB"),
    "store-5gb": Case(scale.large_store, 10, "ingest, train and predict on a generated 5 GB store"),
    "ten-times": Case(scale.ten_times, 1.5, "an evaluation's time with ten times the rows"),
    "tight-budget": Case(scale.tight_budget, 1, "384MB against 8GB"),
    "cold-cache": Case(scale.cold_cache, 1, "bytes that the disk gives between scans (Linux)"),
    "workers": Case(scale.two_workers, 2, "two dask workers against one", alone=True),
    "batches": Case(retraining.many_batches, 0.5, "an evaluation's time after 100 appends"),
    "warm-start": Case(retraining.warm_start, 2.5, "warm against cold after 5% more rows"),
    "figure-ocr": Case(partial(figures.l1, tasks.OCR, None), 3, "the Prox-QN paper's baselines; shrinking off"),
    "figure-lshtc": Case(partial(figures.l1, tasks.LSHTC, 10), 6, "the same, and 10x the best; needs 10 GB"),
    "figure-group": Case(figures.group, 2.5, "the group lasso paper's baselines on news20-group"),
    "conll-l2": Case(figures.newton, 5, "Newton-CG with marginals cached and not, and L-BFGS, under 2GB"),
    "figure-conll-l2": Case(figures.l2, 2.5, "the Newton-CG paper's baselines, drawn with conll-l2's curves"),
}
for _module in pkgutil.iter_modules(__path__):
    CASES |= getattr(importlib.import_module(f"{__name__}.{_module.name}"), "CASES", {})
