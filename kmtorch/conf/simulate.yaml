defaults:
  - _self_
  - trainer: default
  - experiment: null

seed: 0
memory_mb: null  # The budget that sizes chunks. Null derives it from the device.
scenario: {}  # _target_ and its parameters. A list of values is swept.
methods: null  # Labels. Null takes the scenario's own.
options: {}  # For each label: its options, and a method or a _target_ if the label names none.

campaign:
  trials: 256
  batch_size: 256
  confidence: 0.95
  target_width: null  # Stop a point once its intervals are this narrow.
  target_metric: null  # Null takes the scenario's first.

training:  # What methods may learn from. Set size or file.
  size: null  # A share of the file's links, or a number of channels to draw.
  file: null
  split: random  # or in_order
  epochs: 30  # This and the next two are for a torch.nn.Module.
  batch_size: 128
  learning_rate: 0.001

figure:  # Null leaves a key to the preset.
  preset: screen  # or ieee, for one column of a paper
  width: null  # Inches.
  height: null  # Of one row of panels.
  font: null
  font_size: null
  legend: null  # right or top
  dpi: null
  formats: null  # Any of png, pdf, svg and eps.
  x_label: null
  y_labels: {}  # For each metric, the text on its axis.
  labels: {}  # For each method, its name in legends and tables.
