"""The order of the stages, the automatic choices, and the fitted result."""
