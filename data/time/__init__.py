"""Dates, times of day and the calendars of surveys."""
