"""What a fit gives: the part that both methods share, and the posterior."""
