"""The updating methods, and the checkpointing, fan-out and prediction that they share."""
