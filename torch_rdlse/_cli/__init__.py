"""The ``rdlse`` command."""
