"""A chunking template in Wapiti's style, with weights on label pairs and without, beside the last release."""

from functools import partial
from pathlib import Path

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.release import RELEASE, released, side_by_side
from tools.bench.session import Session, Training
from tools.bench.wording import seconds, size, times

ITERATIONS = 40


def template(start: str) -> str:
    """The kinds of observation in Wapiti's chunking example. The lines that it starts with `*` start with `start`."""
    rare = ["%x[0,0]", *(f"%X[{row},0]" for row in range(-2, 3))]
    rare += [f"%X[{row},{column}]/%X[{row + 1},{column}]" for column in (0, 1) for row in (-1, 0)]
    common = [f"%x[{row},1]" for row in range(-2, 3)]
    common += [f'%m[0,0,"{affix.format(".?" * length)}"]' for affix in ("^{}", "{}$") for length in range(1, 5)]
    common += [f'%t[{row},0,"\\{kind}"]' for kind in "upd" for row in (-1, 0, 1)]
    common += [f'%t[0,0,"{pattern}"]' for pattern in (r"^\u*$", r"^\p*$", r"^\d*$", r"^\u", r".\p.")]
    lines = ["*", *(f"U{at}:{macro}" for at, macro in enumerate(rare))]
    return "\n".join([*lines, *(f"{start}s{at}:{macro}" for at, macro in enumerate(common)), ""])


def _train(start: str, file: Path, session: Session) -> Training:
    path, store = session.scratch / "template", session.scratch / "store"
    path.write_text(template(start), encoding="utf-8")
    session.ooc("ingest", file, "-o", store, "--overwrite", "--template", path)
    return session.train(store, *tasks.CONLL.train_flags(), "--max-iter", ITERATIONS)


def label_pairs(session: Session) -> None:
    sides, sample = (released(session), session), session.sample(tasks.CONLL)
    file = sample if session.settings.quick else session.data / tasks.CONLL.files[0]
    for start, name in (("U", "None"), ("*", "27")):
        side_by_side(partial(_train, start, sample), *sides)  # fills the compilation caches
        before, now = side_by_side(partial(_train, start, file), *sides)
        cells = {"Lines on label pairs": name, "Parameters": f"{now.summary['parameters']:,}"}
        for head, run in ((f"An evaluation at {RELEASE}", before), ("Now", now)):
            cells[head] = f"{seconds(run.seconds_an_evaluation)}, peak {size(run.run.peak_bytes)}"
        cells["Ratio"] = times(before.seconds_an_evaluation / now.seconds_an_evaluation)
        session.row("label-pairs", cells)


CASES = {"label-pairs": Case(label_pairs, 3, "Wapiti's kind of template beside the last release", alone=True)}
