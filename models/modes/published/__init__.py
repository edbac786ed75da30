"""The paper's estimator: maximum likelihood, with each mode's model chosen by AIC."""
