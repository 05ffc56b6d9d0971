"""Record the public interface of the installed release, which later releases must keep.

`python tests/released/pin.py` writes a file named for the release, and never rewrites one.

Members are read from instances, since which class defines one is no part of the interface. Nor are
the constructors of the objects that smfi returns.
"""

import argparse
import inspect
import json
import runpy
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np

import smfi

FOLDER = Path(__file__).parent
load = smfi.datasets.load
QUICK = {"draws": 3, "calibration": "chi2"}

# Objects to inspect


def density(data, u, theta):
    return -0.5 * ((data.y - theta["mu"] - u) ** 2 + u**2) - np.log(2 * np.pi)


def latent_model():
    return smfi.LatentModel(density, {"y": [-2, 1, 1, 4, 6]}, {"mu": 0}, dimension=1)


@cache
def mixed(random="1"):
    return smfi.lm(f"Reaction ~ Days + ({random}|Subject)", load("sleepstudy")).fit()


@cache
def incomplete():
    return smfi.lm("Ozone ~ Solar.R + factor(Month)", load("airquality")).fit()


@cache
def empirical():
    return smfi.lm("Ozone ~ Temp", load("airquality")).fit("empirical", **QUICK)


@cache
def sensitivity():
    model = smfi.lm("log(Ozone) ~ Wind", load("airquality"), missingness="~ log(Ozone)")
    return model.sensitivity("log(Ozone)", [0, 1])


def reloaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.smfi")
        return smfi.load(path)


MODULES = {"smfi": smfi, "smfi.plots": smfi.plots, "smfi.datasets": smfi.datasets}
OBJECTS = {
    "Model": lambda: smfi.lm("Ozone ~ Temp", load("airquality")),
    "Model of mvn": lambda: smfi.mvn(load("airquality")[["Ozone", "Temp"]]),
    "LatentModel": latent_model,
    "Regression": lambda: smfi.Regression("x ~ z"),
    "Results": mixed,
    "Results, loaded": lambda: reloaded(mixed()),
    "Results of a LatentModel": lambda: latent_model().fit(),
    "Results, empirical": empirical,
    "Results, empirical and loaded": lambda: reloaded(empirical()),
    "Results.model": lambda: mixed().model,
    "summary": lambda: mixed().summary(),
    "table": lambda: smfi.table(mixed()),
    "lr_test": lambda: mixed().lr_test("Days = 10"),
    "lr_test, empirical": lambda: empirical().lr_test("Temp = 2"),
    "wald_test": lambda: mixed().wald_test("Days = 10"),
    "lrt": lambda: smfi.lrt(mixed(), mixed("Days")),
    "get_prediction": lambda: mixed().get_prediction(),
    "marginal_means": lambda: incomplete().marginal_means("Month"),
    "estimate": lambda: incomplete().estimate(lambda d: d.Ozone),
    "sensitivity": sensitivity,
}
_LAYOUT = {"title", "facts", "figures", "tables", "notes", "flat", "pairs"}
UNDOCUMENTED = {"summary": _LAYOUT, "table": _LAYOUT} | {
    name: {"title"} for name in ("lr_test", "lr_test, empirical", "wald_test", "lrt")
}
RETURNED_ONLY = (smfi.Model, smfi.Results)

FRAMES = {
    "tidy": lambda: mixed().tidy(),
    "tidy, profile": lambda: mixed().tidy("profile"),
    "tidy, missing values": lambda: incomplete().tidy(),
    "tidy, loaded": lambda: reloaded(incomplete()).tidy(),
    "tidy, empirical": lambda: empirical().tidy(),
    "tidy, monte_carlo": lambda: latent_model().fit("monte_carlo", draws=5000).tidy(),
    "cov_params": lambda: mixed().cov_params(),
    "conf_int": lambda: mixed().conf_int(),
    "conf_int, profile": lambda: mixed().conf_int(method="profile"),
    "conf_int, bootstrap": lambda: mixed().conf_int(0.5, "bootstrap", n_boot=7),
    "conf_int, empirical profile": lambda: empirical().conf_int(method="profile"),
    "profile": lambda: mixed().profile("Days", [10]),
    "profile, empirical": lambda: empirical().profile("Temp", [2]),
    "anova": lambda: mixed().anova(),
    "random_effects": lambda: mixed("Days").random_effects["Subject"],
    "random_effects_sd": lambda: mixed("Days").random_effects_sd["Subject"],
    "random_effects_se": lambda: mixed("Days").random_effects_se["Subject"],
    "simulate": lambda: mixed().simulate(2, seed=0),
    "predict, multinomial": lambda: (
        smfi.glm("factor(Month) ~ Wind", load("airquality"), "multinomial").fit().predict()
    ),
    "impute": lambda: incomplete().impute(),
    "impute, categorical": lambda: smfi.lm("chl ~ hyp", load("nhanes")).fit().impute(),
    "completed": lambda: incomplete().completed(),
    "fractional_data": lambda: incomplete().fractional_data(2),
    "estimate.conf_int": lambda: incomplete().estimate(lambda d: d[["Ozone", "Wind"]]).conf_int(),
    "get_prediction.conf_int": lambda: mixed().get_prediction().conf_int(),
    "get_prediction.summary_frame": lambda: mixed().get_prediction().summary_frame(),
    "marginal_means.table": lambda: incomplete().marginal_means("Month").table,
    "marginal_means.contrasts": lambda: incomplete().marginal_means("Month").contrasts(),
    "marginal_effects": lambda: mixed().marginal_effects(),
    "icc": lambda: mixed().icc(),
    "derive": lambda: mixed().derive(lambda p: 2 * p["Days"]),
    "sensitivity.table": lambda: sensitivity().table,
    "compare": lambda: smfi.compare([mixed(), mixed("Days")]),
    "select": lambda: smfi.select(incomplete()),
    "screen": lambda: smfi.screen("Ozone ~ {}", load("airquality"), ["Wind", "Temp"]),
    "missing_patterns": lambda: smfi.missing_patterns(load("airquality")),
    "complete_visits": lambda: smfi.complete_visits(load("sleepstudy")[1:], "Subject", "Days"),
}

# Descriptions


def signature(function):
    """Each argument as Python writes it, without annotations, in a list for each kind."""
    found = {}
    for each in inspect.signature(function).parameters.values():
        text = each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        found.setdefault(each.kind.name.lower(), []).append(text)
    return found


def member(owner, name):
    """A signature, or a word for what else the member is."""
    try:
        value = getattr(owner, name)
    except smfi.SmfiError:  # such as the `llf` of an empirical fit
        return "refused"
    if inspect.isclass(value) and issubclass(value, (Exception, *RETURNED_ONLY)):
        return "class"
    return signature(value) if callable(value) else "attribute"


def labels(frame):
    """A frame's columns or a series' index, the names of its index, and the keys of `attrs`."""
    return {
        "labels": list(frame.keys()),
        "index_names": [name for name in frame.index.names if name is not None],
        "attrs": sorted(frame.attrs),
    }


def command():
    """The arguments of `smfi` and of each subcommand, from the parser that it runs."""
    with (
        patch("argparse.ArgumentParser.parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        runpy.run_module("smfi", run_name="__main__")
    parsers, found = [("smfi", parse.call_args.args[0])], {}
    for title, parser in parsers:
        own = found[title] = {}
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                parsers += [(f"{title} {name}", each) for name, each in action.choices.items()]
                continue
            position = sum(name.startswith("positional") for name in own)
            for name in action.option_strings or [f"positional {position + 1}"]:
                own[name] = {
                    "nargs": action.nargs,
                    "required": action.required and action.nargs != "*",
                    "repeats": isinstance(action, argparse._AppendAction),
                    "default": action.default,
                    "choices": list(action.choices or []),
                }
    return found


def interface():
    def members(title, owner):
        names = {name for name in dir(owner) if not name.startswith("_")}
        return {
            name: member(owner, name) for name in sorted(names - UNDOCUMENTED.get(title, set()))
        }

    return {
        "modules": {
            title: {name: member(module, name) for name in module.__all__}
            for title, module in MODULES.items()
        },
        "objects": {title: members(title, make()) for title, make in OBJECTS.items()},
        "frames": {title: labels(make()) for title, make in FRAMES.items()},
        "datasets": {name: labels(load(name)) for name in smfi.datasets.names()},
        "command": command(),
    }


def as_text(value, depth=0):
    """JSON with a line for each member."""
    if depth == 3:
        return json.dumps(value)
    indent = " " * depth
    lines = (f"{indent} {json.dumps(k)}: {as_text(each, depth + 1)}" for k, each in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    if (path := FOLDER / f"{smfi.__version__}.json").exists():
        sys.exit(f"{path.name} exists, and a released interface is never rewritten.")
    path.write_text(as_text(interface()) + "\n")
