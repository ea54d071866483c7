"""The ``[model]`` table of each built-in model. A module's name is the model's."""
