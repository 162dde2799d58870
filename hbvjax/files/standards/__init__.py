"""The field's own formats: SBML for models, and PEtab for fit problems."""
