"""Random effects over the conditions of a fit: SAEM, and the marginal likelihood."""
