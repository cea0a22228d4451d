"""Two tracklets to an orbit: gates, the search methods, refinement and acceptance."""
