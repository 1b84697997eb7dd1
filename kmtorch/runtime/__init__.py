"""What training and campaigns share on top of Lightning: the trainer, ranks and signals."""
