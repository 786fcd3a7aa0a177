"""SofaDB: a document database that merges stale writes."""
