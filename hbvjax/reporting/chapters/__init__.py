"""The chapters of the report. Each fills one section from the study."""
