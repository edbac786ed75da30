"""The parts of a report, with figures and maps."""
