"""What a series owes to the clock: the search for its periods."""
