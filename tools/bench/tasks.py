"""The reference tasks: their files, ooc's flags, and the optima that an independent solver found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from tools.bench import datasets
from tools.bench.problem import Problem
from tools.bench.text import paragraphs, read_lines


@dataclass(frozen=True)
class Task:
    name: str
    files: tuple[str, ...]  # under the data folder, unless absolute
    ingest: str  # {data} stands for the data folder
    train: str  # without the penalty
    penalty: tuple[str, float]
    optimum: float  # the best value known
    read: Callable[[list[Path], Path], Problem]
    test: str | None = None
    sequences: bool = False
    header: bool = False

    def ingest_flags(self, data: Path) -> list[str]:
        return [flag.format(data=data) for flag in self.ingest.split()]

    def train_flags(self, copies: int = 1) -> list[str]:
        """With each row present `copies` times, that multiple of the penalty gives the same model."""
        return [*self.train.split(), f"--{self.penalty[0]}", f"{self.penalty[1] * copies:g}"]

    def problem(self, data: Path) -> Problem:
        problem = self.read([data / file for file in self.files], data)
        setattr(problem, *self.penalty)
        return replace(problem, kind="hinge") if "hinge" in self.train.split() else problem

    def examples(self, data: Path) -> list[str]:
        """The text of each row or sequence, after the header if there is one."""
        if self.sequences:
            return ["\n".join(lines) + "\n\n" for file in self.files for lines in paragraphs(data / file)]
        return [line + "\n" for file in self.files for line in read_lines(data / file)[self.header :] if line]

    def write(self, data: Path, examples: list[str], path: Path) -> Path:
        """Write some examples as a file of this task's format."""
        path = path.with_suffix(Path(self.files[0].removesuffix(".gz")).suffix)
        header = read_lines(data / self.files[0])[0] + "\n" if self.header else ""
        path.write_text(header + "".join(examples), encoding="utf-8")
        return path


A9A = Task("a9a", ("small/a9a.gz",), "", "--model logistic", ("l1", 1), 10558.73, datasets.a9a, "small/a9a.t.gz")
NEWS20 = Task(
    "news20",
    ("news20/train.svm.gz",),
    "--values log --normalize l2",
    "",
    ("l1", 0.2),
    6312.434,
    datasets.news20,
    test="news20/test.svm.gz",
)
NEWS20_GROUP = replace(NEWS20, name="news20-group", train="--model hinge", penalty=("group", 5), optimum=17043.70)
LSHTC = Task(
    "lshtc",
    ("lshtc1/task1-validation.txt.gz", "lshtc1/task1-test.txt.gz"),
    "--taxonomy {data}/lshtc1/cat_hier.txt --ignore 0",
    "--scale maxabs",
    ("l1", 0.5),
    10851.68,
    datasets.lshtc,
)
OCR = Task(
    "ocr",
    ("ocr/train.txt.gz",),
    "--sequences --degree 2 --bias",
    "",
    ("l1", 100),
    76011.21,
    datasets.ocr,
    test="ocr/test.txt.gz",
    sequences=True,
)
CONLL = Task(
    "conll",
    ("conll2000/train.txt.gz",),
    "--template {data}/conll2000/template --all-names",  # the judge finds weights by name
    "",
    ("l1", 1),
    16598.59,
    datasets.conll,
    test="conll2000/test.txt.gz",
    sequences=True,
)
CONLL_TEST = replace(CONLL, files=("conll2000/test.txt.gz",))
CONLL_L2 = replace(CONLL, name="conll-l2", train="--solver newton-cg", penalty=("l2", 1), optimum=7705.2967)
WORDNET = Task(
    "wordnet",
    ("wordnet/train.tsv.gz",),
    "--label label --text text --ngrams 2 --values binary --taxonomy {data}/wordnet/taxonomy.txt --all-names",
    "",
    ("l1", 1),
    132074.59,
    datasets.wordnet,
    test="wordnet/test.tsv.gz",
    header=True,
)
