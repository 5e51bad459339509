"""What every stage needs and no model defines: errors, limits, files and optional extras."""
