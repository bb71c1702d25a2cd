"""Each initial preconditioner P0, the automatic choice among them, and the quasi-Newton updates."""
