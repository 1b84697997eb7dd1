# Any keyword of Lightning's Trainer can be set as trainer.NAME=VALUE.
max_epochs: null  # Null leaves the number of rounds to the model.
accelerator: auto
devices: 1
num_nodes: 1
precision: 32-true
enable_progress_bar: true
enable_checkpointing: true
