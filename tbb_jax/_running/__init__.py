"""What every solver's loop shares: its runner, budget, history, progress bar and batching.

A loop is written once, as calls of *pieces*: pure functions, which a runner calls as follows.

    runner.method(piece, *args)           piece(settings, *args), a step of the method
    runner.start(piece, *args)            the same, for a piece that returns a state
    runner.advance(piece, state, *args)   the same, for a piece that replaces this state
    runner.function(piece, *args)         piece(the user's traced functions, *args)

`Fused` traces them all into one compiled loop. `Hosted` compiles each alone and loops in Python,
so that a new function of the user's compiles only the pieces that call it. Do all arithmetic inside
pieces: between them, read the fields of a state and pass values on.
"""

from tbb_jax._running.fused import Fused
from tbb_jax._running.hosted import Hosted

Runner = Fused | Hosted
