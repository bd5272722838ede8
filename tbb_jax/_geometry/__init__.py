"""How a step is taken and measured. Each direction, set and penalty is one file."""
