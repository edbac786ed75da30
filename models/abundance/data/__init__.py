"""The cells of a survey, the bases of their predictor, and the checked data that hold both."""
