"""Text files, tables, numbers and times as people write them, whatever they describe."""
