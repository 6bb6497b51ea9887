"""The equation through time: the loop, the choice of backend, and ``RDLSE``."""
