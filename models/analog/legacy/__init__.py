"""The memory variant as formats 2 to 5 saved it, so that such a fit forecasts as it always did.

Only `envbayes.load` reaches this package. Every new fit has the state-space form.
"""
