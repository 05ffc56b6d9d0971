"""The classroom notebooks run, and their text quotes only figures that their code shows."""

import ast
import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "docs" / "notebooks"
LESSONS = sorted(FOLDER.glob("*.ipynb"))
SOLUTIONS = sorted((FOLDER / "solutions").glob("*.ipynb"))
DECIMAL = r"-?\d+\.\d+"


def cells(path, kind):
    found = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(each.get("outputs") for each in found), f"Clear the outputs of {path}."
    return ["".join(each["source"]) for each in found if each["cell_type"] == kind]


def run(source, names):
    """As Jupyter does, which shows the value of a cell's last expression."""
    tree = ast.parse(source)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "cell", "exec"), names)
    if last:
        value = eval(compile(ast.Expression(last.value), "cell", "eval"), names)
        getattr(value, "_repr_html_", str)()
        print(value.to_string() if hasattr(value, "to_string") else value)


@pytest.mark.filterwarnings("ignore::smfi.SmfiWarning")  # some exercises are about a warning
@pytest.mark.parametrize("path", LESSONS + SOLUTIONS, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_notebook(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, code = {"__name__": "notebook"}, cells(path, "code")
    for source in code:
        run(source, names)
    text = "\n".join(cells(path, "markdown"))
    if "bxd_eye_sim" in "".join(code):
        assert "`bxd_eye_sim` is simulated" in text
    if path in SOLUTIONS:
        shown = [float(each) for each in re.findall(DECIMAL, capsys.readouterr().out)]
        for figure in re.findall(DECIMAL, text):
            slack = 0.51 * 10 ** -len(figure.partition(".")[2])
            assert any(abs(float(figure) - each) <= slack for each in shown), figure


def test_every_exercise_has_a_solution():
    assert LESSONS
    assert [each.name for each in LESSONS] == [each.name for each in SOLUTIONS]
    for pair in zip(LESSONS, SOLUTIONS, strict=True):
        asked, answered = (re.findall(r"## Exercise \d+", str(cells(p, "markdown"))) for p in pair)
        assert asked
        assert asked == answered
        assert cells(pair[0], "code")[0] == cells(pair[1], "code")[0]  # the set-up
