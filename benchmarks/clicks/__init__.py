"""Learning through the fixed solver, from five masks."""
