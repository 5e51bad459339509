"""The public `Model`: thin, documented methods over the stages."""
