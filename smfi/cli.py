"""The `smfi` command."""

import argparse
import os
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn, TextIO

import pandas as pd

from smfi import datasets
from smfi.data.files import read_delimited
from smfi.engines.options import METHODS
from smfi.errors import SmfiError, SmfiWarning, listing
from smfi.families.links import LINKS
from smfi.families.lookup import FAMILIES
from smfi.models.regression import glm
from smfi.results.tables import INTERVALS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SmfiError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="smfi", description="Exact likelihood fits.", allow_abbrev=False)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit", help="fit a model and print its summary", allow_abbrev=False
    )
    fit.add_argument("data", help=f"a CSV or TSV file, or one of: {', '.join(datasets.names())}")
    fit.add_argument("formula", help="such as 'y ~ x + (1|group)'")
    fit.add_argument("--family", default="gaussian", help=f"{', '.join(FAMILIES)} (%(default)s)")
    fit.add_argument("--link", help=f"{', '.join(LINKS)} (the family's usual one)")
    fit.add_argument("--method", default="auto", choices=METHODS, help="the integral (auto)")
    fit.add_argument("--ci", default="wald", choices=INTERVALS, help="the intervals (wald)")
    fit.add_argument(
        "--missing", default="model", choices=("model", "drop", "raise"), help="gaps (model)"
    )
    return parser


def _load(source: str) -> pd.DataFrame:
    if os.path.isfile(source) or (os.path.exists(source) and source not in datasets.names()):
        return read_delimited(Path(source))
    if source not in datasets.names():
        known = listing(datasets.names(), 20)
        raise SmfiError(f"{source!r} is neither a file nor a bundled data set ({known}).")
    return datasets.load(source)


def _write(text: str, stream: TextIO) -> None:
    """Escape what the stream cannot encode, as a redirected one on Windows often cannot."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _say(kind: str, message: object) -> None:
    _write(f"smfi: {kind}: {' '.join(str(message).split())}", sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 2 after a user's error."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SmfiWarning)
            given = _parser().parse_args(arguments)
            data = _load(given.data)
            formula = unicodedata.normalize("NFC", given.formula)  # as the file's text is
            model = glm(formula, data, given.family, given.link, missing=given.missing)
            summary = model.fit(given.method).summary(given.ci)
    except SmfiError as error:
        _say("error", error)
        return 2
    _write(str(summary), sys.stdout)
    for warning in caught:
        _say("warning", warning.message)
    return 0
