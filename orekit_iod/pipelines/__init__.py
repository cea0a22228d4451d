"""The public functions that start from observations. Each takes them through the layers below to a result."""
