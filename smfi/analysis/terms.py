"""A fit's fixed terms, dropped in turn: a test of each, and a ranking of the sub-formulas."""

import pandas as pd

from smfi.analysis.comparison import criteria_table
from smfi.errors import warn
from smfi.fitting.likelihood import Likelihood
from smfi.inference.mle import MLE
from smfi.inference.selection import MOST_SUBSETS, Submodels, information_criterion
from smfi.inference.testing import HypothesisTest


def anova_table(likelihood: Likelihood) -> pd.DataFrame:
    main = likelihood.chain.main
    others = [each for each in main.ancillary if each.design and any(each.design.fixed.terms)]

    def work(mle: MLE) -> dict[str, HypothesisTest]:
        found = Submodels(mle, main).tests() if any(main.design.fixed.terms) or not others else {}
        for each in others:
            own = Submodels(mle, main, each).tests()
            found |= {f"{each.parameter.formula} ~ {name}": test for name, test in own.items()}
        return found

    tests = likelihood.mle.explore(work)[0]
    rows = [(each.statistic, each.df, each.pvalue) for each in tests.values()]
    return pd.DataFrame(rows, list(tests), ["statistic", "df", "pvalue"])


def ranked_submodels(likelihood: Likelihood, criterion: str) -> pd.DataFrame:
    chain = likelihood.chain

    def work(mle: MLE) -> tuple[Submodels, bool]:
        submodels = Submodels(mle, chain.main)
        return submodels, submodels.search(information_criterion(criterion, 0, 1, chain.nobs))

    (found, whole), notes = likelihood.mle.explore(work)
    if not whole:
        notes.append(
            f"There are over {MOST_SUBSETS} sub-formulas, so they were searched stepwise from the "
            f"largest. The best of these {len(found.deviances)} may not be the best of all."
        )
        warn(notes[-1])
    labels = pd.Index(
        [chain.spec.formula.text_with(kept) for kept in found.deviances], name="formula"
    )
    values = [found.mle.optimum.value - deviance / 2 for deviance, _ in found.deviances.values()]
    sizes = [chain.size - saved for _, saved in found.deviances.values()]
    table = criteria_table(labels, values, sizes, chain.nobs).sort_values(criterion, kind="stable")
    table.attrs["notes"] = notes
    return table
