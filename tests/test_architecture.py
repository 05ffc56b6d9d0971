"""The rules of docs/architecture.md that import-linter does not check."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import smfi
from smfi.families.lookup import FAMILIES

ROOT = Path(smfi.__file__).parent
SOURCES = {
    ".".join(("smfi", *path.relative_to(ROOT).with_suffix("").parts)): path.read_text("utf-8")
    for path in ROOT.rglob("*.py")
}


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{each.name}" for each in node.names))


def matches(pattern, but=()):
    return [
        f"{name}: {found.group()}"
        for name, source in SOURCES.items()
        for found in re.finditer(pattern, source)
        if not name.startswith(but)
    ]


def test_no_import_cycle_lazy_or_not():
    graph = {name: set(imported(source)) & SOURCES.keys() for name, source in SOURCES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_a_likelihood_fit_loads_nothing_that_it_has_no_use_for():
    program = (
        "import sys, smfi; data = smfi.datasets.load('sleepstudy');"
        "smfi.lm('Reaction ~ Days + (Days|Subject)', data).fit().summary(); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    loaded = set(done.stdout.decode().split())
    assert "smfi.fitting" in loaded
    assert not loaded & {"smfi.empirical", "smfi.storage", "smfi.plots", "scipy.stats"}


def test_nothing_outside_families_asks_which_family_it_has():
    classes = "|".join(["Censored", *(each.__name__ for each in FAMILIES.values())])
    asking = rf"family\.name\b|isinstance\([^)]*\b({classes})\b|str\(\S*family\) *(==|!=|in)"
    assert matches(asking, but="smfi.families") == []


def test_no_logic_reads_a_notes_text():
    reading = r"\b(?:in|==|!=) (?:note|n|each)\.text|(?:note|n)\.text(?:\.\w+\(| ==| in )"
    assert matches(reading, but=("smfi.formula", "smfi.data")) == []
