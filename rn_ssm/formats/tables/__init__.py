"""Data, which travel one way: bytes, cells, a table with its times, then a model's series.

1. Bytes to cells. `rows` and `workbook` split a file into rows of text. `layout` and `across` find
   the table among them, and `grid` gives it as `Columns`, which a DataFrame can stand for too.
2. Cells to a table. `time_column` finds the time, and `times` reads it with `dates`, `weeks` and
   `durations`. `reshape` and `petab` rearrange the rows. `reader` does all this for a file, and
   `frames` finds the times of a DataFrame. The result is a `Table`.
3. A table to series. `clock` puts times on a model's clock, `readings` checks the observed
   columns, `series` splits the rows, and `binding` fits the model to them.
"""
