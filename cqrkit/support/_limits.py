"""Sizes past which a model is refused at once, rather than left to run out of time or memory."""

MAX_COLUMNS = 500
"""Linear and varying columns together, without a penalty."""

MAX_PENALISED_COLUMNS = 10_000
"""Linear columns, with a penalty."""

MAX_LEVELS = 2000
"""Quantile levels in one loss."""

MAX_RESIDUALS = 200_000_000
"""Rows times levels."""
