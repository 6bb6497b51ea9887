"""Small calls that reach every kernel: to compile them ahead of time, and to check a machine."""
