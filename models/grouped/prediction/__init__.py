"""What follows from the draws: tables, predictions, and checks of the model."""
