"""Paper-size studies, printed beside the papers' figures. `make validate` runs them all."""
