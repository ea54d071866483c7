"""The runs made so far, and fits to them that know their error."""
