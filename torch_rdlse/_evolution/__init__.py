"""The equation through time: the loop, the choice of backend, narrow bands, and ``RDLSE``."""
