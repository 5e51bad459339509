"""From syntax trees to a checked model."""
