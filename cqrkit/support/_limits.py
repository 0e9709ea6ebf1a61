"""Sizes past which a model is refused at once, rather than left to run out of time or memory."""

MAX_COLUMNS = 500
"""Linear and varying columns together, without a penalty."""

MAX_PENALISED_COLUMNS = 10_000
"""Linear columns, with a penalty."""

MAX_LEVELS = 2000
"""Quantile levels in one loss."""

MAX_RESIDUALS = 200_000_000
"""Rows times levels."""

MAX_COEFFICIENTS = (3000, 4000)
"""Of a joint fit. Between these, as many as the rows: with fewer rows it takes minutes."""

MAX_SAMPLES = 1_000_000
"""Samples of a bootstrap, or of each error law in a study."""

MAX_WINDOW_WORK = 3e11
"""Kernel windows, times the cube of the number of the curves' coefficients in each."""

MAX_BAND_WINDOWS = 1_000_000
"""Index values of one call for bands, if each needs a kernel window of its own."""

MAX_SIMPLEX_LEVELS = 1000
"""Levels with an intercept each, in one problem of the simplex."""
