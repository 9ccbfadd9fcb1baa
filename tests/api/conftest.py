import os

import numpy as np
import pytest
import scipy.sparse


@pytest.fixture(autouse=True)
def without_syncing(monkeypatch):
    """Waiting for the disk would be most of the time of a hundred tiny fits."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def problem():
    """A sparse matrix that float32 holds exactly, and three classes that depend on it."""
    random = np.random.default_rng(0)
    rows = (random.normal(size=(150, 12)) * (random.random((150, 12)) < 0.5)).astype(np.float32).astype(float)
    scores = rows @ random.normal(size=(12, 3)) + [1, 0, 0] + random.gumbel(size=(150, 3))
    return scipy.sparse.csr_array(rows), np.array(["ant", "bee", "cat"])[scores.argmax(axis=1)]


@pytest.fixture(scope="session")
def sentences():
    """The word "can" is a noun only after "the", so its tag needs the transitions."""
    texts = ["the/D can/N rusts/V", "we/P can/V swim/V", "the/D dog/N can/V swim/V", "we/P see/V the/D can/N"] * 5
    pairs = [[token.split("/") for token in text.split()] for text in texts]
    return [[word for word, _ in sentence] for sentence in pairs], [[tag for _, tag in sentence] for sentence in pairs]
