summarize=None
