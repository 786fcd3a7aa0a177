"""A document's history: one top revision, and the graph of revisions that led to it.

Everything here keeps these invariants, and has no I/O, clock or randomness of its own.

1. A revision never changes. Its body may be dropped, or arrive later.
2. A revision's generation is greater than each of its parents', and so is its timestamp.
3. An edit has an id of its own. A join's id is a hash of its heads and its content.
4. The top's `(life, deleted)` never goes down.
5. Each new top holds the one before it, unless a delete beat that one. So a version vector that
   reaches an origin's tick vouches for all that the origin had written to the document by then.
6. The top's conflict entries apply to the top's data.
7. Which of two revisions is newer never depends on where the question is asked.
"""
