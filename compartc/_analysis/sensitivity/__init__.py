"""How much each parameter moves a result."""
