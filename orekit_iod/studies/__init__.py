"""The study that compares the methods on simulated pairs."""
