"""The `sofadb` command."""
