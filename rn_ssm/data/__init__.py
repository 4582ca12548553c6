"""Data, which travel one way: bytes, columns of cells, a table with its times, then series.

1. A file to columns: `rows` splits it, and `layout` finds the table. A DataFrame's columns are
   `cells.Column`s too, so from here on nothing knows where they came from.
2. Columns to a table, in `read`: `time_columns` finds the time by `names`, `times` reads it with
   `dates`, `reshape` rearranges long and wide tables, and `advice` says what to do about repeats.
3. A table to series, in `panel`: `frames` reads its index, `clock` puts its times on the model's
   clock, and `readings` checks the observed columns. `bind` then fits the model to them.
"""
