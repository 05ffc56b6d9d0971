"""What the command accepts."""

import argparse
import re
import unicodedata
from typing import Any, NoReturn

from smfi import datasets
from smfi.api.results.likelihood import INTERVALS
from smfi.errors import SmfiError
from smfi.families.links import LINKS
from smfi.families.lookup import FAMILIES
from smfi.integration.options import METHODS
from smfi.report.saving import SUFFIXES
from smfi.version import __version__

_METHODS = tuple(dict.fromkeys((*METHODS, "monte_carlo", "empirical", "ipw", "doubly_robust")))
_HINTS = {
    "unrecognized arguments: [^-]": "Put each formula in quotes, and the options last. ",
    "argument --na-values: expected": "Give it once for each code, as in --na-values=-99. ",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = next((text for start, text in _HINTS.items() if re.match(start, message)), "")
        raise SmfiError(f"{message}. {hint}See '{self.prog} --help'.")


def _text(given: str) -> str:
    """With its accents composed, as those in a file are."""
    return unicodedata.normalize("NFC", given)


def _separator(given: str) -> str:
    return "\t" if given in ("tab", r"\t") else given


def _repeated(group: Any, flag: str, metavar: str, text: str) -> None:
    text += "; may be repeated"
    group.add_argument(flag, action="append", default=[], type=_text, metavar=metavar, help=text)


def _with_data(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.add_argument(
        "data",
        help=f"a CSV, TSV, Excel, Parquet or Stata file, or one of: {', '.join(datasets.names())}",
    )
    command.add_argument("--output", metavar="FILE", help=f"also save as {', '.join(SUFFIXES)}")
    group = command.add_argument_group("reading a file")
    _repeated(group, "--na-values", "[COLUMN=]CODE", "a missing-value code, such as -99")
    group.add_argument("--sep", type=_separator, help="the character between fields, or 'tab'")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--skiprows", type=int, metavar="N", help="lines above the column names")
    group.add_argument("--sheet", help="the name of an Excel sheet")
    return command


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    add("--family", default="gaussian", help=f"{', '.join(FAMILIES)} (%(default)s)")
    add("--link", help=f"{', '.join(LINKS)} (the family's usual one)")
    add("--method", default="auto", choices=_METHODS, help="how to fit (auto)")
    add("--freq-weights", type=_text, metavar="COLUMN", help="how often each row is repeated")
    add("--var-weights", type=_text, metavar="COLUMN", help="binomial trials, or precisions")
    group = command.add_argument_group("missing data")
    add = group.add_argument
    add(
        "--missing",
        default="model",
        choices=("model", "drop", "raise"),
        help="how to treat missing values (model)",
    )
    _repeated(group, "--auxiliary", "COLUMN", "a column that informs about the missing values")
    _repeated(group, "--covariate-model", "FORMULA", "the model of an incomplete covariate")
    add(
        "--missingness",
        type=_text,
        metavar="FORMULA",
        help="a model for the response being observed",
    )
    add("--dropout", type=_text, metavar="COLUMN", help="the visits' order, to model staying")


def _add_intervals(command: argparse.ArgumentParser, default: str | None) -> Any:
    group = command.add_argument_group("the table")
    usual = default or "none: standard errors"
    group.add_argument("--ci", default=default, choices=INTERVALS, help=f"the intervals ({usual})")
    group.add_argument("--alpha", type=float, default=0.05, help="one less their level (0.05)")
    return group


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="smfi", description="Exact likelihood fits.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"smfi {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    fit = _with_data(commands, "fit", "fit a model and print its summary")
    fit.add_argument("formula", type=_text, help="such as 'y ~ x + (1|group)'")
    _add_model(fit)
    _add_intervals(fit, "wald")

    compare = _with_data(commands, "compare", "fit models and print them side by side")
    compare.add_argument("formula", type=_text, nargs="+", help="one for each column")
    _add_model(compare)
    group = _add_intervals(compare, None)
    group.add_argument("--stars", action="store_true", help="mark p < 0.05, 0.01 and 0.001")
    group.add_argument("--exponentiate", action="store_true", help="show odds or rate ratios")
    group.add_argument("--digits", type=int, default=3, metavar="N", help="decimal places (3)")
    group.add_argument("--title", default="", help="printed above the table")
    _repeated(group, "--name", "TEXT", "a column's heading, in the formulas' order")
    _repeated(group, "--label", "ROW=TEXT", "a new name for a row")

    patterns = _with_data(commands, "patterns", "count the rows with each missing-data pattern")
    patterns.add_argument("column", type=_text, nargs="*", default=[], help="all, by default")

    bundled = commands.add_parser(
        "datasets", help="list the bundled data sets, or describe one", allow_abbrev=False
    )
    bundled.add_argument("name", nargs="?")
    return top
