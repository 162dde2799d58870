"""The standard formats: SBML for models, and PEtab for fit problems."""
