"""The peers of `auto_adam`, each as its authors advise. A schedule knows the number of steps."""

import functools
from collections.abc import Callable

import numpy as np
import optax
from optax import contrib


def cosine(peak: float, steps: int) -> optax.Schedule:
    """A linear warm-up over a tenth of the run, and then a cosine decay."""
    # It starts above zero, where `dadapt_adamw` gives NaN.
    shape = optax.warmup_cosine_decay_schedule(10 / steps, 1.0, steps // 10, steps)
    return lambda count: peak * shape(count)


# Each takes a rate and the number of steps. The search for the rate starts at the power of ten.
TUNED = {
    "Adam": (lambda rate, _: optax.adam(rate), -2),
    "Adam, cosine": (lambda rate, steps: optax.adam(cosine(rate, steps)), -2),
}
# These take the same, and ignore the rate.
RATE_FREE = {
    "prodigy, cosine": lambda _, steps: contrib.prodigy(cosine(1, steps), safeguard_warmup=True),
    "prodigy": lambda *_: contrib.prodigy(),
    "dadapt_adamw, cosine": lambda _, steps: contrib.dadapt_adamw(cosine(1, steps)),
    "mechanize, cosine": lambda _, steps: contrib.mechanize(optax.adam(cosine(1, steps))),
    "schedule_free_adamw": lambda _, steps: contrib.schedule_free_adamw(warmup_steps=steps // 10),
    "dog": lambda *_: contrib.dog(),
    "cocob": lambda *_: contrib.cocob(),
}


def best_rate(loss: Callable[[float], float], power: float) -> float:
    """Walk along rates a third of a decade apart, until both neighbours give a higher loss."""

    def rate(place: int) -> float:
        return 10 ** (round(3 * power + place) / 3)

    at, place = functools.cache(lambda place: np.nan_to_num(loss(rate(place)), nan=np.inf)), 0
    for _ in range(20):
        best = min((place, place - 1, place + 1), key=at)
        if best == place and at(place) < 1e30:
            break
        place = best if best != place else place - 2
    return rate(place)
