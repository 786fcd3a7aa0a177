"""Documents as the rows of a spreadsheet, and the edits that come back.

A cell cannot hold everything that JSON can, and a spreadsheet rewrites cells that nobody touched.
So no row is turned back into a document. Each cell is compared with what the export wrote for the
row's `_rev`, and only those that differ are applied to that revision.

| Module     | Job                                                   |
|------------|-------------------------------------------------------|
| `cells`    | How a value is spelled in a cell, and how it is read  |
| `columns`  | The path that a header names, and a table's columns   |
| `rewrites` | What a spreadsheet does to a cell by itself           |
| `edits`    | What a row changes in its document                    |
| `writing`  | CSV and workbooks. It alone has I/O                   |
"""
