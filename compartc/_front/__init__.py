"""The front end: from the text of a spec and its tables to a checked model."""
