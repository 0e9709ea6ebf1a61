"""The stages of the estimator, each defined by a cvxpy Problem."""
