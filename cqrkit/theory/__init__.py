"""The asymptotic variance of a quantile loss under an error law, and the best level weights."""
