"""The Replicator: pushes histories from one database to another, here or over HTTP."""
