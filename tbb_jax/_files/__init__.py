"""Reading and writing Matrix Market files."""
