name: torch-rdlse
display_name: RD-LSE level sets
contributions:
  commands:
    - id: torch-rdlse.segment
      title: Segment from strokes or points
      python_name: torch_rdlse._napari.widget:SegmentWidget
    - id: torch-rdlse.refine
      title: Move labels onto the image's boundaries
      python_name: torch_rdlse._napari.masks:RefineWidget
    - id: torch-rdlse.smooth
      title: Take the staircase off labels
      python_name: torch_rdlse._napari.masks:SmoothWidget
    - id: torch-rdlse.fill
      title: Label the slices between painted ones
      python_name: torch_rdlse._napari.filling:FillWidget
    - id: torch-rdlse.learn
      title: Fit a model to painted labels, and apply it
      python_name: torch_rdlse._napari.learning:LearnWidget
    - id: torch-rdlse.open
      title: Open a scan, or labels with their names
      python_name: torch_rdlse._napari.files:reader
    - id: torch-rdlse.save
      title: Save labels with their names
      python_name: torch_rdlse._napari.files:save
  readers:
    - command: torch-rdlse.open
      filename_patterns: ["*.nrrd", "*.mha", "*.nii", "*.nii.gz", "*.dcm"]
      accepts_directories: true
  writers:
    - command: torch-rdlse.save
      display_name: Labels with their names
      layer_types: ["labels+"]
      filename_extensions: [".nrrd", ".nii", ".nii.gz", ".dcm"]
  widgets:
    - command: torch-rdlse.segment
      display_name: Segment
    - command: torch-rdlse.refine
      display_name: Refine labels
    - command: torch-rdlse.smooth
      display_name: Smooth labels
    - command: torch-rdlse.fill
      display_name: Fill between slices
    - command: torch-rdlse.learn
      display_name: Learn from labels
