"""The immutable model that every back end reads, and the passes that rewrite or evaluate it."""
