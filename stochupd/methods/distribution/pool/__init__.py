"""The pool strategy: simulate once, refine where the specimens lie, and reweight ever after."""
