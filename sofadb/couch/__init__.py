"""The translation between CouchDB's model, which has branches, and ours, which has none.

To a CouchDB or PouchDB peer a document has these leaves:

- the top, with one line of its ancestors;
- a *marker* for each branch that was lately finished: a deleted child of it, so that a peer that
  still holds the branch stops showing it. Markers are made from ids alone, and never stored.

From such a peer:

- a live leaf is pushed like any history, but is never refused: the server makes the merge that a
  replicator would, and a leaf that loses to a delete is filed in the history;
- a tombstone with a live leaf beside it, whose parent has a rival, may be how an app resolved a
  conflict. It deletes nothing, unless a peer later lists it alone;
- any other tombstone is a delete;
- a live child of a tombstone, or of a marker whose life has ended, is a re-creation;
- another server's join is a join;
- a marker is ignored.
"""
