"""A small, generated copy of the reference data's folder: the same files and formats, with invented rows."""

import gzip

import numpy as np

TEMPLATE = "# words\nU00:%x[-2,0]\nU01:%x[0,0]\nU02:%x[0,0]/%x[1,1]\n\nB\n"
TAXONOMY = "10 11 12\n10 11 13\n10 14\n20 21\n20 22\n"
LEAVES = ["12", "13", "14", "21", "22"]
WORDS = ["a", "An", "tree", "Tree", "of", "fruit", "don't", "x-ray", "café", "1,000", "(small)"]


def write_folder(folder):
    random = np.random.default_rng(0)

    def counts(labels, first=1, most=4):
        label = random.integers(len(labels))
        ids = sorted({first, 2 + label, *random.integers(2, 14, 4)})
        return labels[label] + "".join(f" {id}:{random.integers(1, most + 1)}" for id in ids) + "\n"

    def rows(*arguments, count=60):
        return "".join(counts(*arguments) for _ in range(count))

    def token():
        word = random.integers(len(WORDS))
        return f"{WORDS[word]} P{word % 3} {('B-NP', 'I-NP', 'O')[(word + (random.random() < 0.2)) % 3]}\n"

    def definition():
        return f"{random.choice([*LEAVES, '11'])}\t{' '.join(random.choice(WORDS, 5))}\n"

    files = {
        "small/a9a.gz": rows(["-1", "+1"], 1, 1),
        "news20/train.svm.gz": rows(["1", "2", "7", "10"]),
        "lshtc1/task1-validation.txt.gz": rows(LEAVES, 0),
        "lshtc1/task1-test.txt.gz": rows(LEAVES, 0),
        "lshtc1/cat_hier.txt": TAXONOMY,
        "ocr/train.txt.gz": "\n".join(rows(["1", "2", "3"], 1, 1, count=1 + word % 5) for word in range(20)),
        "conll2000/train.txt.gz": "\n".join("".join(token() for _ in range(1 + size % 7)) for size in range(20)),
        "conll2000/template": TEMPLATE,
        "wordnet/train.tsv.gz": "label\ttext\n" + "".join(definition() for _ in range(60)),
        "wordnet/taxonomy.txt": TAXONOMY,
        "bibtex/train.txt.gz": "60 14 3\n" + rows(["0", "0,2", "1,2"], 1, 1),
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return folder
