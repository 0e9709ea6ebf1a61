"""The estimators as functions that return a `Fit`, their automatic choices, and storage."""
