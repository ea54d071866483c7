"""The ``[model]`` table of each kind of model."""
