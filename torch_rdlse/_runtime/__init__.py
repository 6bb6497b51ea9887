"""How a call runs, and what compiles, caches, schedules and falls back for every kernel."""
