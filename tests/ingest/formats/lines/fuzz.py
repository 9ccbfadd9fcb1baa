"""Feeds damaged files to the readers. A file must be refused with our own error, or read the same in any batches.

For a long run, with every index checked:

    NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.ingest.formats.lines.fuzz 300
"""

import itertools
import random
import sys
import tempfile
import time
from pathlib import Path

from ooc_ingest.base.errors import OocError
from ooc_ingest.formats import Reading
from ooc_ingest.formats.taxonomy import read_taxonomy
from tests.ingest.formats.lines.reading import rows_of

SEEDS = {
    "libsvm": b"3 9 4\n1, 2 qid:3 cost:2 0:1.5e-3 123456789012345678901:2 # c\n\n-1 7:1 12345678:-.5\n\xc3\xa9 4:1\n",
    "vw": b"1 2 0 'tag |a:2 x y:0.5 :3 c:red |b z\n\n2,3 t|\xc3\xa9 x\nk\t1 | y\n| y:-1e3\n",
    "conll": b"id\ttag\tword\n1\tB-X\t\xc3\xa9\n2\tO\ta b\n3\tO\t#\n\n# k = v\n1\tO\tc\n2\tB-X\td\n",
    "crfsuite": b"@weight:2\nA\tw=\\:\tx:0.5\tp=\\\\\nB w=a b:2\n\n\\:\tw=\xc3\xa9\t\n",
    "fasttext": b'__label__a __label__\xc3\xa9 Some \xe4\xb8\xad\xcc\x81 text\n\n"__label__b x"\ny\t__label__1\n',
}
TAXONOMIES = [
    b"a\n  b c\n    - d\n  e\n",
    b"1 - a > b\n2 - a > c/d\n",
    b'id,name,parent_id\n1,a,\n2,"b",1\n',
    b"level 1\tlevel 2\na\tb\n\tc\n",
    b'id,path\n1,a\n2,"a > b"\n3,a > c > d\n',
    b"1\ta\n2\ta\tb\n",
    b"child parent\na b\nc b\n",
]
PIECES = [
    *(bytes([byte]) for byte in b"\n\n\r\t  ::|,#'\\.-+e019^@"),
    *(
        b"qid:",
        b"__label__",
        b'"',
        b" > ",
        b"cost:",
        b"@weight:",
        b"nan",
        b"inf",
        b"1e38",
        b"e-44",
        b"9" * 20,
        b"\n\n",
        b"e\xcc\x81",
        b"\xef\xbb\xbf",
    ),
]
STEPS = [
    {},
    {},
    {"degree": 2, "bias": True},
    {"values": "log", "normalize": "l2"},
    {"hash_bits": 2, "ignore": ["7"], "all_names": True},
]


def damaged(data, chance):
    for _ in range(chance.choice([1, 2, 4, 12])):
        start = chance.randint(0, len(data))
        stop = min(len(data), start + chance.choice([0, 0, 1, 2, 9, 99]))
        piece = chance.choice([b"", *chance.sample(PIECES, 4), data[start:stop] * 3, chance.choice(PIECES) * 30])
        data = data[:start] + (chance.randbytes(1) if chance.random() < 0.02 else piece) + data[stop:]
    return data


def try_one(seed, path):
    """Returns whether any row was read."""
    chance = random.Random(seed)
    format = chance.choice(list(SEEDS))
    path.write_bytes(damaged(SEEDS[format if chance.random() < 0.9 else chance.choice(list(SEEDS))], chance))
    flags = {
        "format": chance.choice([format] * 5 + ["auto"]),
        "sequences": chance.random() < 0.3 and format != "fasttext",
    }
    flags |= {"ngrams": 2, "chars": "1-3"} if format == "fasttext" else {}
    flags |= chance.choice(STEPS)
    options = {"skip_bad": chance.choice([0, 1000]), "labels_required": chance.random() < 0.5, "echo": True}
    results = []
    for size in (1000, chance.randint(1, 12)):
        try:
            rows = rows_of(path, Reading(batch_nonzeros=size, **options), **flags)
            # Within a batch, a folded column has the name of its first feature there.
            results.append([sorted(read.features.values()) for read in rows] if "hash_bits" in flags else rows)
        except OocError:
            results.append(None)
    assert results[0] == results[1], (seed, flags, path.read_bytes())
    if chance.random() < 0.7:
        path.write_bytes(damaged(chance.choice(TAXONOMIES), chance))
    try:
        rule = chance.choice([{}, {"first_parent": True}, {"all_parents": True}])
        taxonomy = read_taxonomy(path, **rule, labels=lambda: chance.sample(["b", "a > b", "/a/c", "2"], 2))
        assert set(taxonomy.parent.values()) <= {None, *taxonomy.parent}
    except OocError:
        pass
    return bool(results[0])


if __name__ == "__main__":
    deadline, read = time.process_time() + float(sys.argv[1]), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.count():
            try:
                read += try_one(seed, Path(folder, "input"))
            except BaseException:
                print(f"seed {seed}: {Path(folder, 'input').read_bytes()!r}")
                raise
            if time.process_time() > deadline:
                break
    print(f"{seed + 1} files, of which {read} gave rows")
