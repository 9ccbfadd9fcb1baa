"""Small libsvm files whose content is known without reading them."""

import random

from ooc_ingest.store import open_store
from tests.ingest.store.building import content_of


def night_rows(night, count=20):
    """Rows as `content_of` gives them. Each night brings some new features, and every third a new label."""
    rng = random.Random(night)
    rows = []
    for _ in range(count):
        features = rng.sample(range(1, 12 + 2 * night), 4)
        label = rng.choice(["0", "1", str(2 + night // 3)])
        rows.append(([label], {str(feature): rng.randint(1, 8) / 2 for feature in features}))
    return rows


def libsvm_text(rows):
    return "".join(f"{labels[0]} {' '.join(f'{k}:{v}' for k, v in row.items())}\n" for labels, row in rows)


def export(folder, night, count=20):
    folder.mkdir(exist_ok=True)
    path = folder / f"night-{night:03d}.svm"
    path.write_text(libsvm_text(night_rows(night, count)))
    return path


def nights(*numbers):
    return [row for night in numbers for row in night_rows(night)]


def stored(path):
    """A store's rows, after checking its files and its counts against them."""
    with open_store(path) as store:
        store.verify()
        rows = content_of(store)
        assert store.features == len({name for _, row in rows for name in row})
        assert sorted(store.labels) == sorted({label for labels, _ in rows for label in labels})
        assert sum(batch["rows"] for batch in store.describe()["batches"] if not batch["dropped"]) == len(rows)
        return rows


def leftovers(path):
    """What is in and beside a store that its manifest doesn't need."""
    with open_store(path) as store:
        needed = store.manifest.folders() | {f"{int(store.snapshot.split('-')[0]):06d}"}
    inside = [entry for entry in path.glob("*/*") if entry.name not in {*needed, "zarr.json"}]
    return inside + list(path.glob(".*")) + list(path.parent.glob(".*"))
