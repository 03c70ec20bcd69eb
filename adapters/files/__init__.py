"""Files that users give us, and the CSV that we give back. `series.read_series` is the way in.

| Step | Files |
|---|---|
| Bytes to rows of text | `grid`, `json_table` |
| Rows to columns | `sheet`; `markets` for their own forms |
| Columns to one time for each row | `time_columns`, on `times` and `stamps` |
| Times to periods in UTC | `time_axis`, on `zones` |
| Flagged values to gaps | `quality` |
| Columns to a `table` of series | `tabulate`, on `values` |

`layout` has the settings. `headings`, `numbers` and `units` know what a single cell may mean. A
step that finds a setting missing notes that with `Source.ask`, and goes on with a guess. `tabulate`
then refuses the file with all the questions.
"""
