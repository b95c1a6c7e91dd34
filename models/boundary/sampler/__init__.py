"""From the model function, as it stands, to problems for the engine."""
