"""The OBVIOD methods of Mann (2025). docs/obviod.md leads from each box of the thesis to its function."""
