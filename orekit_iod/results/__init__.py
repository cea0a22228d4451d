"""The result classes, their tables, and the folders that store them."""
