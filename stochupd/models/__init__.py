"""The simulator protocol, the built-in structures and the adapters for users' models."""
