"""`smfi fit` and `python -m smfi`."""

import os
import subprocess
import sys
from importlib.metadata import entry_points

import pytest

import smfi
from smfi.cli import main


def module(*arguments, **environment):
    command = [sys.executable, "-m", "smfi", *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_the_installed_command_is_main():
    (script,) = entry_points(group="console_scripts", name="smfi")
    assert script.load() is main


def test_options_reach_the_fit(capsys, herds):
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    options = ["--family", "binomial", "--link", "probit", "--method", "laplace"]
    assert main(["fit", "cbpp", formula, *options]) == 0
    fit = smfi.glm(formula, herds, "binomial", "probit").fit("laplace")
    assert capsys.readouterr().out == f"{fit.summary()}\n"


def test_profile_intervals(capsys, sleep):
    assert main(["fit", "sleepstudy", "Reaction ~ Days", "--ci", "profile"]) == 0
    fit = smfi.lm("Reaction ~ Days", sleep).fit()
    assert capsys.readouterr().out == f"{fit.summary('profile')}\n"


def test_a_warning_is_one_line_on_standard_error(capsys):
    assert main(["fit", "airquality", "Ozone ~ Solar.R", "--missing", "drop"]) == 0
    out, err = capsys.readouterr()
    assert "111 of 153" in out
    assert err.startswith("smfi: warning: ") and "42 rows" in err and err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["fits"], "invalid choice"),
        (["fit", "tobin"], "formula"),
        (["fit", "absent.csv", "y ~ x"], "neither a file nor"),
        (["fit", "y ~ " + "x + " * 100, "tobin"], "neither a file nor"),
        (["fit", ".", "y ~ x"], "Cannot read"),
        (["fit", "tobin", "durable ~ agee"], "Did you mean 'age'"),
        (["fit", "tobin", "durable ~\n(age"], "closing"),
        (["fit", "tobin", "durable ~ open(age)"], "not allowed"),
        (["fit", "tobin", "durable ~ age", "--family", "poison"], "'poisson'"),
        (["fit", "tobin", "durable ~ age", "--family", "poisson"], "in row"),
        (["fit", "tobin", "durable ~ age", "--method", "guess"], "invalid choice"),
        (["fit", "airquality", "Ozone ~ Wind", "--missing", "raise"], "'Ozone' has a gap"),
    ],
)
def test_a_users_error_is_one_line_and_status_2(capsys, arguments, message):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("smfi: error: ") and message in err


def test_the_module_passes_on_the_status():
    done = module("fit", "tobin", "durable ~ agee")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_output_that_cannot_be_encoded_is_escaped(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("y,g\n1,a\n2,a\n4,é\n7,é\n", encoding="utf-8")
    done = module("fit", str(path), "y ~ g", PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, "")
    assert r"g[T.\xe9]" in done.stdout
