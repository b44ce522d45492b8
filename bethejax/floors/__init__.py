"""Error floors: trapping sets, and estimates of rates that are too low to count."""
