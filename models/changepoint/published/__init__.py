"""The estimator of Sun and Wu (2018): an EM-type algorithm, and then PELT."""
