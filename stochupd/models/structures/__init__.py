"""The built-in structures, and linear structures from matrices."""
