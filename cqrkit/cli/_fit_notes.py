"""The reference that ends ``cqrkit fit --help``."""

NOTES = """\
A formula is Python code, so use only formulas that you trust.

reading FILE:
  It is delimited text, or an xlsx, xls or ods workbook, of up to 2 GB. The
  header is the row that holds the formula's names.
  - UTF-8, UTF-16 and legacy code pages are read. A guessed code page gets a
    warning.
  - A title above the header, blank rows and spaces around names are skipped.
    The header may be in other capitals than the formula.
  - If every row has one field more than the header, the first is the row's name,
    as R's write.table has it. Between commas, such names must be in quotes.
    A first column without a title is left out of ".".
  - Decimal commas and thousands separators are read. If 1,234 could be either,
    give --decimal.
  - An empty cell, NA, NaN, NULL and errors such as #REF! are missing values.
    Among numbers, so are ".", "-" and "?".
  - A word, a unit or a currency sign among numbers is an error. Write C(name)
    if the column is a factor. Codes such as 007, or 1.1 beside 1.10, are then
    kept as written.
  - Dates such as 2011-01-31, 1/31/11 and 31 Jan 2011 are read. If the day and
    the month could be swapped, give --date-format. Years of two digits are put
    in the centuries that keep them closest together, ending by 2039. In the
    column of a curve, 2011-01, Jan 2011, 01/2011 and 20110131 are dates too.
  - Times such as 18:30 and 6:30 pm are read as 18.5 hours. Times with several
    offsets from UTC are converted to UTC.
  - A merged cell holds its value in each of its rows.
  - A spreadsheet formula that was never calculated is an error. Open the
    workbook and save it.
  - These are errors too: a row with too few or too many cells, a last row of
    totals, and a used name given twice.

saving files:
  The paths are checked before the fit. The JSON file holds the summary's
  record and the "formula". The predictions file is the table with a further
  column "prediction", and one such as "quantile_0.9" for each of --quantiles,
  in UTF-8 with commas and decimal points. Text that starts with =, +, - or @
  gets an apostrophe in front, so that a spreadsheet does not run it as a
  formula. With slopes by level, the figure shows the levels.

exit status:
  0 for success, 1 for a failure, 2 for a wrong option, 130 after Ctrl-C, and
  141 if the output's pipe closed. Errors and warnings go to standard error,
  one line each.
"""
