"""Sharing single documents, as it is stored and as writes meet it. Reads meet it in `scope`.

1. The sharing in force is in the database's Metadata, and changes in the policy's own commit.
2. Each change starts a new edition. A write that was drafted in another does not commit.
3. A Top holds its audience, and the index follows from the Tops alone, in the same commit.
4. Members are kept out until every Top has an audience of the present edition.
"""
