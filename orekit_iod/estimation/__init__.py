"""One object's observations to an orbit, its residuals and its predictions."""
