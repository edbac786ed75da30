"""What a fit offers: tables, checks, figures and the report."""
