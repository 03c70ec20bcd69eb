"""Files that users give us, and the CSV that we give back. `series.read_series` is the way in.

| Step | Files |
|---|---|
| Bytes to rows of text | `grid`, `json_table` |
| Rows to columns, with one time each | `sheet`; `markets` for their own forms |
| Times to UTC | `time_axis`, on `stamps` and `zones` |
| Flagged values to gaps | `quality` |
| Columns to a `table` of series | `tabulate`, on `values` |

`layout` has the settings. `headings` and `numbers` know what a single cell may mean.
"""
