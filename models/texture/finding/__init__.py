"""Find the patches one by one, with a first outline of each and the model that suits it."""
