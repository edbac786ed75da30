"""The paper's model, which has no memory: the "published" and "calibrated" variants."""
