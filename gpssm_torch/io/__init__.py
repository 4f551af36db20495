"""Files to labelled tables and spike trains, and results to CSV."""
