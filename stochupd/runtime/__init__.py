"""What every method runs in: checkpointed steps, fan-outs, progress and ensembles."""
