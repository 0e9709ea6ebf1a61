"""The paper's smoother: a local polynomial fit in a kernel window around each index value.

Windows
-------
A well-filled window is solved as `LocalStage` writes it. The others follow these rules.

Too few rows
    The window is widened until it has a quarter more rows than its design has columns, and at least
    two more. Only rows with over 1% of the kernel's peak weight count.
Rows far to one side
    A curve's local slope is held at 0 if estimating it would multiply the variance of the curve's
    value by over 30 (80 with ``degree=2``). For comparison, that factor is about 3 at the end of
    evenly spread data.
No variation in a varying column
    That column's curve is carried over from the nearest windows in which the column varies, and the
    other curves keep their bandwidth. Only a window with very few rows is widened first.
No variation in a linear column
    The column gets the coefficient 0 in that window. The profile refit is unaffected.
A centre between observed index values
    If the window holds at most ``2 (degree + 1)`` distinct values, or its centre is over 3 standard
    deviations from its rows, the fits on either side are joined by a straight line.

So if the index has few values, such as the hour of the day, each may have a window to itself.

The plug-in rule
----------------
With ``d`` varying columns and an index of range ``S``, a local linear fit has its least asymptotic
error at::

    h⁵ = R2 ν (1 + d) S / (n μ² θ)      ν = ∫K²,  μ = ∫t²K,  θ = E (α0''(u) + x'α''(u))²

``R2`` is the loss's variance factor, as in `cqrkit.efficiency`. For least squares it is the error
variance ``σ²``. So this is the paper's rule ``h = h_LS (R2 / σ²)^(1/5)``, where the paper takes
``σ²`` as 1. For a single quantile ``R2 = τ(1 − τ) / f²``, with ``f`` the errors' density there; the
paper's printed formula lacks the square. The form above needs no error variance, so it also serves
for Cauchy errors. With ``degree=2`` it has the fourth derivative and ``h⁹``. A small-sample
correction widens windows that have few rows for their coefficients.

``R2`` and ``θ`` are estimated from a *reference spline*. With ``ψ`` the loss's derivative, the
trial fit gives the pseudo-responses ``fit + ψ(residual) / E ψ'``, whose variance is ``R2``.
Penalised splines are fitted to them, with a smoothing parameter for each curve by restricted
maximum likelihood. This works for any loss, your own included.

Cross-validation
----------------
The search starts at the plug-in bandwidth, and moves by factors of 1.4 until the best candidate has
a worse one on either side. It then tries the minimum of the parabola through those three scores.
With clusters it also scores wide bandwidths, because the plug-in rule mistakes a cluster's shared
error for a wiggle.

What every rule does with awkward data
--------------------------------------
Over 20,000 rows
    It uses 20,000 at random, and multiplies the bandwidth by their share to the power 1/5 (1/9 with
    ``degree=2``).
Gross outliers
    With a robust loss, it pulls responses in to 100 residual scales from the trial fit. That scale
    is 1.48 times the residuals' median absolute deviation.
Weights and repeated rows
    A row is held out with all its copies, so doubling every weight changes nothing. The exception
    is a table of counts, in which the response and every predictor have few values. There each copy
    is an observation of its own.
A long-tailed index
    The bulk of the rows decides, and the fit widens the windows in the tail.

A bandwidth for each curve
--------------------------
- Each bandwidth is the one whose kernel fit comes closest to the reference spline. A flat baseline
  gets the widest, without a warning, and a curve that ``curve_penalty`` drops gets ``inf``.
- The curves are fitted in turn until they settle, for at most eight sweeps.
- The varying columns are centred, so the baseline's bandwidth is chosen for the curve at their
  means.
- A local quadratic is unstable at the ends of the index. So with ``degree=2`` a curve runs straight
  over the last third of a window, or over the last 25 rows if that is shorter.
- The gaps between the levels in ``predict_quantiles`` stay those of the common bandwidth.
- ``curve_constraints`` are refused, since they may tie several curves together.
"""
