"""What every model shares: input checks, broadcasting, tolerances and statuses."""
