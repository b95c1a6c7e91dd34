"""The mathematics that the model and its sampler share."""
