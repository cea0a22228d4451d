"""Files of orbits and element sets."""
