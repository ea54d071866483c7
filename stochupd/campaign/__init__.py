"""The campaign file's schema, and the building and running of what it describes."""
