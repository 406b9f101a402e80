"""What dnmf itself writes: models, checkpoints, converted matrices and tables."""
