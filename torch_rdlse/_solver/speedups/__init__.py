"""Doing less than ``RDLSE``, which works out every term at every pixel and step."""
