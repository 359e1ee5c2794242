"""Weather over the days up to each point's date."""
