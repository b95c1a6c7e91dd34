plot=None
