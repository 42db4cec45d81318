"""Laws of time to failure, their renewal processes, and fitting them to records."""
