"""The manual's table of methods says what the registry does."""

from ooc.methods.base import Request, all_methods
from ooc.penalties.base import Penalty
from ooc.registry import model_names
from tests.docs.pages import read

PENALTIES = {"L1": Penalty(l1=1), "L2": Penalty(l2=1), "L1 + L2": Penalty(l1=1, l2=1), "groups": Penalty(group=1)}


def row_of(method):
    models = "All losses" if method.models is None else ", ".join(f"`{model}`" for model in method.models)
    model = next(filter(method.trains, model_names()))

    def accepts(penalty, intercept=False, on_workers=False):
        return method.refusal(Request(model, penalty, 10, intercept, on_workers)) is None

    penalties = [name for name, penalty in PENALTIES.items() if accepts(penalty)]
    flags = [accepts(PENALTIES[penalties[0]], **{flag: True}) for flag in ("intercept", "on_workers")]
    answers = ["Yes" if flag else "No" for flag in flags]
    return [f"`{method.name}`", f"`{method.solver}`", models, ", ".join(penalties), *answers]


def test_the_table_of_methods_follows_the_registry():
    table = read("docs/methods.md").partition("\n| Method |")[2].partition("\n\n")[0]
    rows = [line.strip("| ").split(" | ")[:6] for line in table.splitlines()[2:]]
    assert rows == [row_of(method) for method in all_methods()]
