predict=None
