"""The disease-free state, and the infected compartments' equations near it."""
