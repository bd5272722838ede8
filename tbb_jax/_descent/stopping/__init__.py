"""When a run of Algorithm 2 ends, and with which status.

The paper stops at ‖g‖ ≤ tol·‖g₀‖. That asks too little where g₀ is huge, says nothing of variables
in small units, and may ask for more than the precision can give. What a user wants is that f cannot
decrease by more than some tolerance Δ. On a quadratic with the Hessian H, the decrease that is left
is gᵀH⁻¹g/2, in which no unit of x enters. H is unknown, so that is estimated in two stages.

1. At no cost, after each trial. With the last pair (s, y), the next step has a length of about
   ‖g‖·‖s‖/‖y‖, and decreases f by ‖g‖ times that. If the gradient test holds, and neither the last
   step nor the next changes f or x by more than the fraction `xtol`, the run pauses. It also pauses
   if it has stalled or is slow.

2. By probes, while it is paused. A probe evaluates the gradient at x + s, which gives a pair (s, y)
   with y = H·s. For a positive definite H, the Cauchy–Schwarz inequality gives Hᵢᵢ ≥ yᵢ²/sᵀy. So
   moving the variable i alone decreases f by gᵢ²/(2·Hᵢᵢ) ≤ Gᵢ/2, where

       Gᵢ = (gᵢ/yᵢ)²·sᵀy.

   While ΣG/2 > Δ, the next probe has sᵢ = −Δ·(Gᵢ/ΣG)/gᵢ, which would decrease a linear f by Δ.
   If half the slope is left at its end, x is no minimum. Otherwise its y lowers G. Up to twelve
   variables are then moved together, by conjugate gradients with the preconditioner Gᵢ/gᵢ², which
   find a narrow valley within n probes.

Two more kinds of probe come first. One steps off bounds at which the slope is zero. The other
perturbs x by up to √ε·|x|: if that changes g by far more than ‖g‖, then g is only rounding error.
One kind comes last, and tries the variables whose slopes have vanished where they started.

|x| depends on the origin. So wherever a tolerance is a fraction of it, it is capped by how far the
run has come, down to a few ε·|x|.

`state.py` has the record of a run and the tolerances, `probes.py` and `plateau.py` what each kind
of probe shows, `probing.py` their order, and `termination.py` stage 1 and the statuses. In a set or
with a penalty, g is the part of the gradient that x could follow.
"""
