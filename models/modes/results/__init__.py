"""What a fit of the modes reports."""
