"""Method "parameters": the unknown parameters of one structure, and the evidence of its model."""
