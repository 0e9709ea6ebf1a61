"""Koenker and Bassett's (1982) Wald test that the levels have the same slopes.

Each level is fitted by itself, with every curve as an unpenalised spline. The errors' density is
taken to differ between the rows only by their spread. docs/method.md gives the formulas.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtrc
from scipy.stats import rankdata

from ..atoms.losses import CompositeQuantile
from ..data import Data
from ..effects._design import LINEAR, Design, columns_of
from ..effects._list import Effects, same_name
from ..errors import DataError, ParameterError
from ..model._fit import Fit, per_whole_fit
from ..model._targets import effects_by_factor
from ..problems._layout import linear_layout
from ..problems._regression import Regression
from ..solvers._regression import each_level
from ..support._algebra import inverse_gram, pseudo_inverse, summing_by
from ..support._arguments import as_several, listing, positions
from ..support._stats import Array, quantile
from ..theory._density import density_at_quantiles
from ..theory._level_functions import level_functions
from ..theory._variance import level_covariance
from ._errors import errors, is_robust
from ._plain_model import PlainModel, clusters_of
from ._results import HypothesisTest

_WAVES = 2  # along each column of an effect; every one more costs power and spoils the size


@dataclass(frozen=True)
class _Differences:
    """Some contrasts between the levels' working coefficients, and what makes them err.

    Attributes
    ----------
    values : ndarray of shape (contrasts, coefficients)
    influence : ndarray of shape (n, coefficients)
    scores : ndarray of shape (n, contrasts)
        A row moves the values by the product of its scores and its influence.
    score_covariance : ndarray of shape (contrasts, contrasts)
    df : float
        About as many rows as lie behind the density at a level. With a χ² law in place of the F
        law, the test would reject too often in small samples.
    """

    data: Data
    effects: Effects
    design: Design
    values: Array
    influence: Array
    scores: Array
    score_covariance: Array
    df: float


def equal_slopes_test(fitted: Fit, columns: Any) -> HypothesisTest:
    """Test some columns or effects, or with None all but the baseline."""
    loss = fitted.settings.loss
    if not isinstance(loss, CompositeQuantile) or loss.q == 1:
        raise ParameterError(
            f"equal_slopes_test compares quantile levels, and {loss!r} does not have several; fit "
            "with CompositeQuantile(taus=[...])."
        )
    found = _differences(fitted)
    data, readout = found.data, _readout(fitted, found, columns)
    if errors(fitted).exact:
        return HypothesisTest(0.0, len(readout) * len(found.values), 1.0)
    gap = (found.values @ readout.T).ravel()
    influence = found.influence @ readout.T
    if data.clusters is None:
        covariance = np.kron(found.score_covariance, (influence.T * data.counts) @ influence)
    else:
        terms = found.scores[:, :, None] * influence[:, None, :]
        sums = summing_by(data.clusters, data.counts) @ terms.reshape(len(terms), -1)
        covariance = sums.T @ sums
    inverse, count = pseudo_inverse(covariance)
    statistic, factor, df = float(gap @ inverse @ gap), 1.0, found.df
    if clusters := data.n_clusters:  # as for Hotelling's T²
        if clusters <= len(gap):
            raise DataError(
                f"{clusters} clusters can test at most {clusters - 1} differences at once, and "
                f"this test has {len(gap)}; test one column, or use fewer levels."
            )
        factor = (clusters - count) / clusters
        df = min(clusters - count, _effective_clusters(data, influence, len(found.values)))
    return HypothesisTest(statistic, count, float(fdtrc(count, df, factor * statistic / count)))


def _effective_clusters(data: Data, influence: Array, contrasts: int) -> float:
    """Satterthwaite's degrees of freedom of the covariance. Clusters that weigh alike all count."""
    assert data.clusters is not None
    whitened = np.linalg.qr(influence * np.sqrt(data.counts)[:, None])[0]
    parts = np.array([summing_by(data.clusters, column) @ whitened for column in whitened.T])
    noise = np.sum((contrasts * np.einsum("igi->g", parts)) ** 2) + contrasts * np.sum(parts**2)
    size = contrasts * len(parts)
    return float(size * (size + 1) / noise)


@per_whole_fit
def _differences(fitted: Fit) -> _Differences:
    data, found, loss = fitted.chosen_data, errors(fitted), fitted.settings.loss
    assert isinstance(loss, CompositeQuantile)
    for name in fitted.effects.random:  # which are the same at every level
        columns, by = fitted.columns_of(name)
        data = data.changed(y=data.y - fitted.value(name, columns) * (1 if by is None else by))
    data, counts = data.changed(clusters=clusters_of(fitted)), data.counts
    model = PlainModel(fitted, data)
    matrix = model.matrix.tocsr().toarray()
    problem = Regression(data.y[:, None], matrix, counts, loss, linear_layout(0, matrix.shape[1]))
    by_level = np.array([own.beta for own, _ in each_level(problem, loss.taus, data.rounding)])
    resting = np.mean(
        [counts @ (np.abs(data.y - matrix @ own) <= data.rounding) for own in by_level]
    )
    # Any fit passes through a row for each coefficient.
    if resting / data.n * found.size > 2 * model.rank + np.sqrt(found.size) and not found.exact:
        raise DataError(
            f"The fitted quantiles rest on tied values of {data.y_name!r}, so their slopes move in "
            "steps, which spoils the test. For counts or rounded values, fit with jitter=True. "
            "If many rows share one value, such as 0, test a fit of the other rows."
        )

    spread = found.spread if is_robust(fitted) else np.ones(len(counts))
    standardised = found.values / spread
    quantiles = quantile(standardised, loss.taus, counts)
    density = np.ones(loss.q)
    if not found.exact:
        density = density_at_quantiles(standardised, loss.taus, counts)
    # These sum to 0 once they are multiplied by the density, so they compare the levels.
    functions = level_functions(quantiles, density)[:, 1:]
    return _Differences(
        data=data,
        effects=model.effects,
        design=model.design,
        values=(functions.T * density) @ by_level,
        influence=matrix @ inverse_gram(matrix, counts / spread),
        scores=(loss.taus - (standardised[:, None] < quantiles)) @ functions,
        score_covariance=functions.T @ level_covariance(loss.taus) @ functions,
        df=(data.n - model.rank) ** (2 / 3),
    )


def _readout(fitted: Fit, found: _Differences, columns: Any) -> Array:
    """Make a row, on the working coefficients, for each number that is compared."""
    data, design = found.data, found.design
    effects, to_user = found.effects, design.to_user
    every = [*data.z_names, *(name for name in effects if name != effects.baseline)]
    if not (wanted := every if columns is None else as_several(columns)):
        raise ParameterError(
            'This model has no slopes to compare; equal_slopes_test("baseline") tests whether the '
            "levels of a baseline curve are parallel."
        )
    by_factor, rows = effects_by_factor(fitted), []
    for given in list(wanted):  # a curve by a factor stands for each category's
        if names := next(
            (own for key, (_, own) in by_factor.items() if same_name(key, given)), None
        ):
            wanted = [*(each for each in wanted if each is not given), *names]
    for name in wanted:
        if not isinstance(name, str):
            name = fitted.data.z_names[positions("column", [name], fitted.data.z_names)[0]]
        if name in data.z_names:
            rows.append(to_user[[design.places[LINEAR].start + data.z_names.index(name)]])
        elif (own := effects.find(name)) is not None:
            rows.append(_summaries(design, own, data) @ to_user[design.places[own]])
        elif name in fitted.data.z_names or fitted.effects.find(name) in fitted.dropped:
            raise ParameterError(
                f"Selection dropped {name!r}, so it cannot be tested; fit without the penalty."
            )
        else:
            known = listing([*data.z_names, *effects.labels.values()])
            raise ParameterError(f"This model has no column or effect {name!r}; it has {known}.")
    return np.vstack(rows)


def _summaries(design: Design, name: str, data: Data) -> Array:
    """The map from an effect's coefficients to its sums with a few waves, over the rows."""
    values, by = columns_of(design.terms[name].effect, data, data.predictors())
    ranks = [(rankdata(column) - 0.5) / len(column) for column in values]
    waves = np.array([np.cos(np.pi * j * each) for each in ranks for j in range(1, _WAVES + 1)])
    waves -= np.average(waves, axis=1, weights=data.counts)[:, None]
    if by is not None and not design.terms[name].is_centred:  # any other level is the intercept's
        waves = np.vstack([np.ones(len(by)), waves])
    return (waves * data.counts) @ design.terms[name].columns(values)
