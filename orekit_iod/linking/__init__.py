"""Many tracklets to objects."""
