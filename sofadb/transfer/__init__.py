"""The database's side of `import` and `export`."""
