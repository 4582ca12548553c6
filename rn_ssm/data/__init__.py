"""Data, which travel one way: bytes, cells, a table with its times, then a model's series.

1. Bytes to cells. `rows` and `workbook` split a file into rows of text. `layout` and `across` find
   the table among them, and `grid` gives it as `Columns`, which a DataFrame can stand for too.
2. Cells to a table. `time_column` finds the time, and `time_index` reads it with `times`, `dates`,
   `weeks` and `durations`. `roles` says what the other columns are for, `footers` drops totals,
   and `reshape`, `wide` and `petab` rearrange the rows. `tabulate` runs these steps for `reader`,
   and `frames` finds the times of a DataFrame as it stands. The result is a `Table`.
3. A table to series. `clock` puts times on a model's clock, `readings` checks the observed
   columns, `series` splits the rows, and `binding` fits the model to them.
"""
