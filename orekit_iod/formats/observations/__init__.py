"""Files of observations, of stations and of pairs."""
