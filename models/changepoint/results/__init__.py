"""What a change point model returns from `fit`."""
