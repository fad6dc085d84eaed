"""Several targets and their ratios. Each target is forecast on its own; a ratio is a quotient."""
