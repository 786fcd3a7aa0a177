"""Help with open conflicts: how each came about, and the rules that would settle them.

`conflicts.py` finds the merges behind a document's conflicts, and `sides.py` the base and the
writers of each clash. `guesses.py` names rules that may fit a clash, and `advisor.py` keeps those
that the real merge bears out. All of it only reads, through a `History`: the server's own, or the
one that `sofadb advise` fetches.
"""
