"""What the eigenvectors of a structure mean: which node and direction each row is, and the mass that a mode moves."""
