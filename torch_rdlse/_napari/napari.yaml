name: torch-rdlse
display_name: Level sets (torch_rdlse)
contributions:
  commands:
    - id: torch-rdlse.segment
      title: Segment from strokes or points
      python_name: torch_rdlse._napari.widget:SegmentWidget
  widgets:
    - command: torch-rdlse.segment
      display_name: Segment
