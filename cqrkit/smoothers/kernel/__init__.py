"""The paper's smoother: a local polynomial fit in a kernel window around each index value."""
