"""The MLE, standard errors and profile intervals of any smooth log-likelihood."""

import numpy as np
from scipy import optimize, stats

STEP = 1e-3  # of differences, in standard errors
CUTOFF = stats.chi2.ppf(0.95, 1)


def differences(function, x, directions):
    """Central differences along each column of `directions`."""
    steps = STEP * directions.T
    return np.array([(function(x + h) - function(x - h)) / (2 * STEP) for h in steps])


class Maximum:
    """Newton's method, in coordinates in which the last Hessian is minus the identity.

    `start` is a dict by name, and `loglike` takes an array in its order. Standard deviations, whose
    names hold "sd(" or "sigma", are searched for on the log scale. `gradient` is optional.
    """

    def __init__(self, loglike, start, gradient=None):
        self.names, self._loglike, self._gradient = list(start), loglike, gradient
        self.logged = np.array(["sd(" in name or "sigma" in name for name in start])
        x = np.array(list(start.values()), float)
        x[self.logged] = np.log(x[self.logged])
        self.factor = np.diag(0.1 * np.where(x == 0, 0.1, np.abs(x)))  # of the covariance
        for _ in range(100):
            hessian = differences(self.gradient, x, self.factor)
            eigenvalues, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
            self.factor = self.factor @ axes / np.sqrt(np.abs(eigenvalues))
            gradient = self.gradient(x)
            if np.abs(gradient).max() < 1e-5 and np.allclose(eigenvalues, 1, atol=0.01):
                break
            step, height = self.factor @ gradient, self.loglike(x)
            while np.abs(gradient).max() > 0.1 and not self.loglike(x + step) >= height:
                step /= 2
            x = x + step
        else:
            raise RuntimeError("Newton's method did not converge.")
        self.x, self.llf = x, self.loglike(x)

    def natural(self, x):
        return np.where(self.logged, np.exp(x * self.logged), x)

    def loglike(self, x):
        return self._loglike(self.natural(x))

    def gradient(self, x):
        """The gradient along the columns of `factor`."""
        if self._gradient is None:
            return differences(self.loglike, x, self.factor)
        theta = self.natural(x)
        return (self._gradient(theta) * np.where(self.logged, theta, 1)) @ self.factor

    def interval(self, name):
        """At an end the deviance is the cut-off, and the gradient is zero in all other ways."""
        j = self.names.index(name)
        along = self.factor[j] / np.linalg.norm(self.factor[j])
        across = np.linalg.svd(along[None])[2][1:]

        def equations(z):
            x = self.x + self.factor @ z
            return np.r_[2 * (self.llf - self.loglike(x)) - CUTOFF, across @ self.gradient(x)]

        ends = []
        for side in (-1, 1):
            start = side * np.sqrt(CUTOFF) * along
            # In terms of the move from Wald's end, so that the solver's own differences are wide.
            found = optimize.root(
                lambda move, start=start: equations(start + move),
                np.zeros(len(start)),
                options={"eps": 1e-8, "xtol": 1e-4, "factor": 0.5},
            )
            z = start + found.x
            if np.abs(found.fun).max() > 1e-3 or side * along @ z <= 0:
                raise RuntimeError(f"An end of the interval for {name} was not found.")
            ends.append(self.natural(self.x + self.factor @ z)[j])
        return ends

    def values(self, n_coef, named=(), profile=()):
        """In the layout of values.json. The first `n_coef` parameters are the coefficients."""
        estimates = dict(zip(self.names, self.natural(self.x), strict=True))
        found = {
            "coef": self.x[:n_coef].tolist(),
            "coef_se": np.linalg.norm(self.factor[:n_coef], axis=1).tolist(),
            "named": {name: estimates[name] for name in named},
            "llf": self.llf,
        }
        return found | ({"profile": {n: self.interval(n) for n in profile}} if profile else {})
