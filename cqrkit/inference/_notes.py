"""The sentences that go with a fit's intervals."""

import numpy as np

from ..atoms.penalties import ConcavePenalty
from ..model._fitted import Fitted
from ..support._arguments import listing
from ._cache import per_fit
from ._chosen import kept, solve_plainly, unconstrained
from ._sandwich import uncertainty

_TIED = 0.1  # the share of rows on one value of y, from which it is not continuous


@per_fit
def notes(fitted: Fitted) -> list[str]:
    """Say how the intervals were got, and where the formula does not hold."""
    data, settings = fitted.data, fitted.settings
    out = [_method(fitted)]
    if uncertainty(fitted).factors.r2 <= fitted.data.rounding**2:
        out.append("The fit is exact, so its standard errors are 0 but for rounding.")
    elif settings.loss.is_check_loss:
        places = np.unique(data.y, return_inverse=True)[1]
        tied = np.bincount(places, data.weights)[np.bincount(places) >= 5]
        if (share := tied.max(initial=0) / data.n) > _TIED:
            out.append(
                f"{share:.0%} of the rows share one value of {data.y_name!r}, and the formula "
                "needs continuous errors; use bootstrap(). For a 0/1 response, whose quantiles "
                "are flat, fit SquaredError() instead."
            )
    if (data.given_weights % 1).any():
        out.append(
            "The weights count as frequencies. For survey or precision weights these intervals "
            "are too narrow; use bootstrap() with one cluster for each row."
        )
    if fitted.linear.selection is not None:
        out.append(
            "Intervals after selection are conditional on the chosen model: they ignore the "
            "chance of a wrong choice, and a dropped coefficient has the interval [0, 0]."
        )
        if shrunk := _shrunk(fitted):
            out.append(
                f"The penalty shrinks {listing(shrunk)}, and the intervals do not allow for that "
                "bias; refit the kept columns without a penalty."
            )
    if settings.beta_constraints is not None and _constraints_bind(fitted):
        out.append(
            "The constraints on the coefficients bind, so the asymptotic formula does not apply: "
            "these are the standard errors of an unconstrained fit. Use bootstrap()."
        )
    if settings.curve_constraints is not None:
        out.append(
            "The bands ignore the constraints on the curves; bootstrap().bands() keeps them."
        )
    if settings.curve_penalty is not None:
        out.append(
            "The bands are conditional on the curves that were kept; a dropped curve has the "
            "band [0, 0]."
        )
    return out


def _method(fitted: Fitted) -> str:
    loss = fitted.settings.loss
    if loss.is_squared_error:
        source = "with the residual variance"
    elif loss.is_check_loss:
        source = "with the errors' density estimated from the residuals"
    else:
        source = f"from the sandwich formula for an M-estimator with the loss {loss!r}"
    return (
        f"Standard errors are asymptotic, {source}. They assume independent errors with one "
        "distribution; for clusters or unequal spread use bootstrap()."
    )


def _shrunk(fitted: Fitted) -> list[str]:
    """Name the kept columns on which the penalty still pulls."""
    selection = fitted.linear.selection
    assert selection is not None and fitted.linear.refit is not None
    penalised = selection.stage.penalised(fitted.linear.refit)
    pulled = penalised.penalised & (selection.lam > 0)
    if isinstance(penalty := penalised.penalty, ConcavePenalty):
        pulled = penalised.l1(penalised.start if penalty.steps == 1 else fitted.beta, selection.lam)
    return np.array(fitted.data.z_names)[(pulled > 0) & kept(fitted)].tolist()


def _constraints_bind(fitted: Fitted) -> bool:
    """Whether the refit on the kept columns breaks the constraints when it is let off them."""
    assert fitted.linear.refit is not None
    columns, beta = kept(fitted), np.zeros(len(fitted.beta))
    intercepts, beta[columns] = solve_plainly(fitted, unconstrained(fitted, columns))
    user = fitted.linear.refit.stage.regression.user
    return not user.hold({"intercepts": intercepts, "beta": beta})
