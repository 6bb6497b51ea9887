"""The napari plugin. It needs the ``napari`` extra."""
