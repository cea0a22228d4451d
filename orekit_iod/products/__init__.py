"""What is made from a result: predictions, checks against references, and exported files."""
