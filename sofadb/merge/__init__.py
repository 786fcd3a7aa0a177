"""The three-way merge of JSON values. Pure: no I/O, clock or randomness."""
