"""What a workflow is, and what it is given: inputs, shared work and the look of figures."""
