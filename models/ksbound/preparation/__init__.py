"""From the user's input to the model's data."""
