"""A fit's summary: its record, and the text and HTML made from it."""
