name: torch-rdlse
display_name: RD-LSE level sets
contributions:
  commands:
    - id: torch-rdlse.segment
      title: Segment from strokes or points
      python_name: torch_rdlse._napari.widget:SegmentWidget
  widgets:
    - command: torch-rdlse.segment
      display_name: Segment
