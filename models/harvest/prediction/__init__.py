"""What follows from the draws: age distributions, checks, identification and Leslie matrices."""
