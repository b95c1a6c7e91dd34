"""Statistics that tell a patch, or any structure, from noise."""
