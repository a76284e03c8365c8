"""The live filter over the log, then the smoother, then every fix judged again."""
