"""Maximum likelihood. Here f is minus the log-likelihood, and x is one flat vector.

    estimate.py    `maximum_likelihood`, which runs `minimize`
    finishing.py   from that run to the `Estimate`, by way of the next four
    objective.py   f, traced from the user's function
    expansion.py   the Hessian H of f, as a matrix W with W·Wᵀ = |H|⁻¹
    newton.py      Newton's method, for a run that H finds short of the minimum or on a saddle
    verdict.py     whether H describes f round the last point, and the covariance
    profile.py     `profile_interval`
    ends.py        its search for one end

In the variables z of x + W·z, one unit is one standard error. So every tolerance here is in
standard errors or in the log-likelihood, and none depends on the units or the origin of x.
"""
