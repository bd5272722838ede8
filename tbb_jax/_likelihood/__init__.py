"""Maximum likelihood: `minimize`, and one Hessian that judges the run and gives its errors."""
