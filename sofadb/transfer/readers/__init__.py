"""Reading documents from files as people save them, one row at a time.

A fault in one row makes that row a `Rejected`, and reading goes on. A fault that leaves the rest
of the file in doubt raises `BadRequest`. Either names the line. Nothing ambiguous is guessed.
"""
