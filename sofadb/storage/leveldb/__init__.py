"""The default store: a LevelDB that one process has to itself."""
